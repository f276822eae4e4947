# For each sample in a CSV file: mgcv's simultaneous 95% band for the mean, on the grid that zibayes takes.
# It allows for the uncertainty of the smoothness, and its critical value is simulated, as in the package gratia.
arguments <- commandArgs(trailingOnly = TRUE)
samples <- read.csv(arguments[1])
suppressMessages(library(mgcv))
set.seed(1)

band <- function(rows) {
  fit <- if (arguments[2] == "binomial") {
    gam(cbind(y, n - y) ~ s(x, bs = "cr"), binomial, rows, method = "REML")
  } else {
    gam(y ~ s(x, bs = "cr"), nb(), rows, method = "REML")
  }
  x <- seq(min(rows$x), max(rows$x), length.out = 100)
  design <- predict(fit, data.frame(x), type = "lpmatrix")
  covariance <- vcov(fit, unconditional = TRUE)
  se <- sqrt(rowSums(design %*% covariance * design))
  errors <- design %*% t(rmvn(10000, 0 * coef(fit), covariance))
  margin <- se * quantile(apply(abs(errors) / se, 2, max), 0.95)
  eta <- drop(design %*% coef(fit))
  data.frame(sample = rows$sample[1], x, lower = fit$family$linkinv(eta - margin), upper = fit$family$linkinv(eta + margin))
}

write.csv(do.call(rbind, lapply(split(samples, samples$sample), band)), stdout(), row.names = FALSE)
