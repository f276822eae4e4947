# Writes mice.csv, five imputations by mice, and mice.json, what mice makes of Poisson fits to them.
library(mice)
set.seed(1)
n <- 60
data <- data.frame(x = round(rnorm(n), 2), f = factor(sample(c("a", "b", "c"), n, TRUE)))
data$y <- rpois(n, exp(0.8 + 0.4 * data$x + 0.3 * (data$f == "b")))
data$x[sample(n, 15)] <- NA
data$f[sample(n, 12)] <- NA
imputed <- mice(data, m = 5, printFlag = FALSE)
write.csv(complete(imputed, "long")[c(".imp", "x", "f", "y")], "mice.csv", row.names = FALSE, quote = FALSE)
exact <- glm.control(epsilon = 1e-14)
fits <- with(imputed, glm(y ~ x + f, poisson, control = exact))
pooled <- pool(fits)
found <- c(summary(pooled, conf.int = TRUE)[c("estimate", "std.error", "df", "p.value", "2.5 %")], pooled$pooled["fmi"])
test <- D1(fits, with(imputed, glm(y ~ x, poisson, control = exact)), dfcom = 1e12)$result
found$D1 <- test[1, c("F.value", "df2")]
writeLines(jsonlite::toJSON(found, digits = 12), "mice.json")
