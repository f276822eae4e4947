# Prints the values that the tests hold effects(), means() and effective_dose() to. Run from the project's folder.
library(emmeans)
set.seed(1)
data <- read.csv("zibayes/datasets/salamanders.csv")
data$spp <- factor(data$spp, unique(data$spp))
data$mined <- factor(data$mined, c("yes", "no"))
data$sample <- factor(data$sample)
show <- function(table) print(as.data.frame(table), digits = 6)

# Each species was sought in each sample of each site, so emmeans's equal weights are those of the rows.
fit <- pscl::zeroinfl(count ~ spp + mined + sample | mined, data, reltol = 1e-14)
means <- emmeans(fit, ~ spp | mined, mode = "response", df = Inf)
show(confint(contrast(means, "trt.vs.ctrl"), adjust = "none"))
show(confint(contrast(regrid(means, "log"), "revpairwise"), adjust = "mvt", type = "response"))
show(confint(contrast(means, "revpairwise"), adjust = "mvt"))

fit <- glm(count ~ mined * cover, poisson, data)
show(emtrends(fit, ~ mined | cover, "cover", at = list(cover = c(-1, 1)), regrid = "response", delta.var = 1e-6))

# Adjusted means, for tests/effects/test_means.py. With counterfactuals, emmeans averages over the rows as means() does.
show <- function(table) print(as.data.frame(table), digits = 8)
fit <- glm(count ~ mined * cover + spp, poisson, data, control = list(epsilon = 1e-14))
show(emmeans(fit, "mined", counterfactuals = "mined"))
fit <- pscl::zeroinfl(count ~ spp + mined + sample | mined, data, reltol = 1e-14)
means <- emmeans(fit, ~ mined * sample, mode = "response", df = Inf)
show(means)
show(contrast(means, list(did = c(1, -1, -1, 1, 0, 0, 0, 0))))
# emmeans 1.8.4's SE for this mode is not the delta method's, which follows from pscl's own predictions.
show(emmeans(fit, ~mined, mode = "prob0", df = Inf))
zeros <- function(b, level) {
  fit$coefficients <- relist(b, fit$coefficients)
  mean(predict(fit, transform(data, mined = factor(level, levels(mined))), type = "prob")[, 1])
}
for (level in levels(data$mined)) {
  slope <- apply(1e-5 * diag(length(coef(fit))), 1, function(h) zeros(coef(fit) + h, level) - zeros(coef(fit) - h, level)) / 2e-5
  print(sqrt(slope %*% vcov(fit) %*% slope), digits = 8)
}
show(emmeans(fit, ~mined, mode = "response", df = Inf, at = list(sample = "1"), weights = 1:7))
fit <- pscl::hurdle(count ~ spp + mined | spp + mined, data, dist = "poisson", reltol = 1e-14)
show(emmeans(fit, ~mined, mode = "response", df = Inf))

# Effective doses, for tests/bands/test_dose.py: the budworms of Venables and Ripley.
worms <- data.frame(ldose = rep(0:5, 2), dead = c(1, 4, 9, 13, 18, 20, 0, 2, 6, 10, 12, 16), sex = rep(c("M", "F"), each = 6))
for (link in c("logit", "cloglog")) {
  fit <- glm(cbind(dead, 20 - dead) ~ 0 + sex + ldose, binomial(link), worms, control = list(epsilon = 1e-14))
  # glm takes the expected information, and mle() the observed one. They are equal only under the logit link.
  loss <- function(b) -sum(dbinom(worms$dead, 20, family(fit)$linkinv(model.matrix(fit) %*% b), log = TRUE))
  observed <- solve(optimHess(coef(fit), loss, control = list(ndeps = rep(1e-4, 3))))
  vcov.observed <- function(object, ...) observed
  class(fit) <- c(if (link != "logit") "observed", class(fit))
  for (sex in 1:2) print(MASS::dose.p(fit, c(sex, 3), c(0.25, 0.5, 0.9)), digits = 8)
}
