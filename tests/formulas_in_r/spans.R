# For each formula on standard input, the spans of R's fixed design and of lme4's random terms, as a line of JSON.
suppressMessages({library(splines); library(lme4); library(jsonlite)})
data <- read.csv(commandArgs(TRUE)[1], stringsAsFactors = TRUE)
probes <- cbind(data$probe1, data$probe2)

span <- function(columns) {
  columns <- as.matrix(columns)
  columns <- columns[, colSums(columns^2) > 0, drop = FALSE]
  if (!ncol(columns)) return(c(0, 0, 0))
  axes <- svd(sweep(columns, 2, sqrt(colSums(columns^2)), "/"), nv = 0)
  basis <- axes$u[, axes$d > 1e-10 * axes$d[1], drop = FALSE]
  c(ncol(basis), colSums(crossprod(basis, probes)^2))
}

answer <- function(text) {
  formula <- as.formula(paste("y ~", text))
  bars <- findbars(formula)
  blocks <- if (length(bars)) mkReTrms(bars, model.frame(subbars(formula), data))$Ztlist
  list(fixed = span(model.matrix(nobars(formula), data)), random = lapply(unname(blocks), function(z) span(t(z))))
}

for (text in readLines(file("stdin"))) {
  cat(tryCatch(toJSON(suppressWarnings(answer(text)), digits = I(10)), error = function(e) "null"), "\n", sep = "")
}
