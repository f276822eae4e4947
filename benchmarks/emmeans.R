# Prints the values that tests/test_reference_papers.py holds effects() to. Run from the project's folder.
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
