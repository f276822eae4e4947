# Times one peer on a CSV file, and prints its seconds and log-likelihood as JSON. Called by the speed scripts.
arguments <- commandArgs(trailingOnly = TRUE)
peer <- arguments[1]
data <- read.csv(arguments[2])

main <- "poor + excellent + chronic + age + female + married + school + income + medicaid"
zero <- c("poor", "female", "school", "medicaid")
counts <- as.formula(paste("cbind(nvisits, visits) ~", main))

tmb <- function(rows, ...) glmmTMB::glmmTMB(counts, rows, family = binomial, ziformula = reformulate(zero), ...)

vgam <- function() {
  # VGAM puts the zero part first, and says which terms enter which part by constraint matrices.
  terms <- attr(terms(counts), "term.labels")
  constraints <- c(list("(Intercept)" = diag(2)), sapply(terms, function(term) if (term %in% zero) diag(2) else rbind(0, 1), simplify = FALSE))
  VGAM::vglm(counts, VGAM::zibinomial(zero = NULL), data, constraints = constraints)
}

summarised <- function(fit, summarise = summary, loglik = logLik) {
  summarise(fit)
  as.numeric(loglik(fit))
}

if (peer == "glmmTMB refit") {
  fitted <- glmmTMB::fixef(tmb(data))
  set.seed(1)
}
if (peer == "glmer") data$service <- factor(data$service, unique(data$service))
family_of <- function(name) {
  if (name == "gamma") glmmTMB::ziGamma("log") else get(name, asNamespace("glmmTMB"))
}

work <- switch(peer,
  "glmmTMB" = function() summarised(tmb(data)),
  # The Hauck-Donner check is extra work that the others do not do.
  "VGAM" = function() summarised(vgam(), function(fit) VGAM::summaryvglm(fit, HDEtest = FALSE), VGAM::logLik.vlm),
  "glmmTMB refit" = function() {
    tmb(data[sample(nrow(data), replace = TRUE), ], start = list(beta = fitted$cond, betazi = fitted$zi), se = FALSE)
    0
  },
  "mixed glmmTMB" = function() {
    summarised(glmmTMB::glmmTMB(as.formula(arguments[3]), data, family_of(arguments[5]), as.formula(arguments[4])))
  },
  "pscl" = function() summarised(pscl::hurdle(as.formula(arguments[3]), data, dist = arguments[4])),
  "mgcv" = function() {
    fit <- mgcv::gam(y ~ s(a, bs = "cr") + s(b, bs = "cr"), mgcv::nb(), data, method = "ML")
    summarised(fit, loglik = function(fit) -fit$gcv.ubre)
  },
  "glmer" = function() {
    fit <- lme4::glmer(used ~ service + chronic + (1 | person), data, binomial("probit"), nAGQ = as.integer(arguments[3]))
    summarised(fit)
  }
)

slow <- peer == "glmer" || "compois" %in% arguments || any(grepl("numFactor", arguments)) || nrow(data) >= 1e5
repeats <- if (slow) 1 else 7
if (slow) invisible(loadNamespace(switch(peer, glmer = "lme4", mgcv = "mgcv", pscl = "pscl", "glmmTMB"))) else loglik <- work()
seconds <- sapply(seq_len(repeats), function(k) system.time(loglik <<- work())[["elapsed"]])
cat(sprintf('{"seconds": %.6f, "loglik": %.6f}\n', median(seconds), loglik))
