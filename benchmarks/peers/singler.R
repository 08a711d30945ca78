# SingleR with its classic markers. The folder holds the matrices as genes by cells, and gets the labels and scores.
suppressMessages({
  library(SingleR)
  library(Matrix)
})
setwd(commandArgs(TRUE)[1])
read <- function(name) {
  values <- as.matrix(readMM(name))
  rownames(values) <- paste0("g", seq_len(nrow(values)))
  values
}
references <- lapply(Sys.glob("reference*.mtx"), read)
labels <- lapply(Sys.glob("labels*.txt"), readLines)
if (length(references) == 1) {
  references <- references[[1]]
  labels <- labels[[1]]
}
found <- SingleR(read("query.mtx"), references, labels)
writeLines(found$labels, "found.txt")
writeLines(format(apply(as.matrix(found$scores), 1, max, na.rm = TRUE)), "scores.txt")
