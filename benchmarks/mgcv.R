# Fits one model with mgcv, and prints its seconds, and the held-out mean log density and RMSE.
# Arguments: the training file, the test file, the formula, the family, and "gam" or "bam".
suppressMessages(library(mgcv))
arguments <- commandArgs(trailingOnly = TRUE)
train <- read.csv(arguments[1], stringsAsFactors = TRUE)
test <- read.csv(arguments[2], stringsAsFactors = TRUE)
formula <- as.formula(arguments[3])
family <- switch(arguments[4], normal = gaussian(), bernoulli = binomial(), poisson = poisson(), negative_binomial = nb())
seconds <- system.time(
  fit <- switch(arguments[5],
    gam = gam(formula, family, train, method = "REML"),
    bam = bam(formula, family, train, discrete = TRUE, nthreads = 2)
  )
)[["elapsed"]]
mean <- as.numeric(predict(fit, test, type = "response"))
scores <- switch(arguments[4],
  normal = dnorm(test$y, mean, sqrt(fit$sig2 + predict(fit, test, se.fit = TRUE)$se.fit^2), log = TRUE),
  bernoulli = dbinom(test$y, 1, mean, log = TRUE),
  poisson = dpois(test$y, mean, log = TRUE),
  negative_binomial = dnbinom(test$y, mu = mean, size = fit$family$getTheta(TRUE), log = TRUE)
)
cat(seconds, sqrt(mean((test$y - mean)^2)), scores, "\n")
