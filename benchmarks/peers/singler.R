# SingleR with its classic markers. The folder holds both matrices as genes by cells, and gets the labels and scores.
suppressMessages({
  library(SingleR)
  library(Matrix)
})
folder <- commandArgs(TRUE)[1]
read <- function(name) {
  values <- as.matrix(readMM(file.path(folder, name)))
  rownames(values) <- paste0("g", seq_len(nrow(values)))
  values
}
found <- SingleR(read("query.mtx"), read("reference.mtx"), readLines(file.path(folder, "labels.txt")))
writeLines(found$labels, file.path(folder, "found.txt"))
writeLines(format(apply(found$scores, 1, max)), file.path(folder, "scores.txt"))
