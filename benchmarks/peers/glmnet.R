# Times glmnet's paths on the problem that speed_paths.py left in a folder, and leaves the results there.
suppressMessages(library(glmnet))
setwd(commandArgs(trailingOnly = TRUE)[1])
load_numbers <- function(name) readBin(name, "double", file.size(name) / 8)

size <- load_numbers("size")  # Cells, genes, classes, and the share of the L1 penalty
X <- sparseMatrix(i = load_numbers("i"), p = load_numbers("p"), x = load_numbers("x"), dims = size[1:2], index1 = FALSE)
Y <- matrix(load_numbers("y"), ncol = size[3])
lambdas <- matrix(load_numbers("lambdas"), ncol = size[3])

glmnet.control(fdev = 0, devmax = 1)  # Every program solves every alpha.
seconds <- system.time(fits <- lapply(seq_len(size[3]), function(k) {
  suppressWarnings(glmnet(X, Y[, k], "binomial", alpha = size[4], lambda = lambdas[, k], standardize = FALSE))
}))[["elapsed"]]
# A path on which glmnet gave up is filled up with NaN.
filled <- function(fit) c(as.vector(coef(fit)), rep(NaN, (size[2] + 1) * (nrow(lambdas) - length(fit$lambda))))
writeBin(c(seconds, unlist(lapply(fits, filled))), "result")
