# Freeze what R's survey package gives on the bundled data. From the repository's root:
#
#     Rscript tests/reference/freeze.R
#
# It needs the packages survey and jsonlite. cases.py makes the same designs under the same names.

suppressPackageStartupMessages(library(survey))
options(survey.replicates.mse = TRUE)

read <- function(name) {
  path <- file.path("survey_ee", "datasets", "data", paste0(name, ".csv.gz"))
  read.csv(gzfile(path), na.strings = "", stringsAsFactors = TRUE)
}
schools <- function(name) transform(read(name), won = as.numeric(awards == "Yes"))
strat <- schools("apistrat")
clus <- schools("apiclus1")
two <- schools("apiclus2")
nhanes <- read("nhanes")
complete <- transform(na.omit(nhanes), race = factor(race), RIAGENDR = factor(RIAGENDR))

frozen <- list()
keep <- function(name, x, ...) {
  frozen[[name]] <<- list(params = unname(coef(x)), cov = unname(as.matrix(vcov(x))), ...)
}
# glm reports the working weights of its last iteration but one, so start again from its answer.
tight <- glm.control(epsilon = 1e-15, maxit = 200)
fit <- function(formula, design, family = gaussian()) {
  arguments <- list(formula, design = design, family = family, control = tight)
  for (again in 1:3) {
    model <- suppressWarnings(do.call(svyglm, arguments))
    arguments$start <- coef(model)
  }
  model
}

# Sampling structure -----------------------------------------------------------------------------

stratified <- svydesign(~1, strata = ~stype, weights = ~pw, fpc = ~fpc, data = strat)
cluster <- svydesign(~dnum, weights = ~pw, fpc = ~fpc, data = clus)
health <- svydesign(~SDMVPSU, strata = ~SDMVSTRA, weights = ~WTMEC2YR, nest = TRUE, data = nhanes)

# A total, a mean and a regression: between them they use every part of a variance.
basics <- function(name, design, total = TRUE) {
  if (total) keep(paste(name, "total"), svytotal(~api_stu, design))
  keep(paste(name, "mean"), svymean(~api00, design))
  keep(paste(name, "linear"), fit(api00 ~ ell + meals, design))
}
basics("stratified", stratified)
basics("cluster", cluster)
basics("no_fpc", svydesign(~dnum, strata = ~stype, weights = ~pw, nest = TRUE, data = strat))
basics("fractions", svydesign(~1, strata = ~stype, fpc = ~I(1 / round(pw)), data = strat))
two_stage <- svydesign(~dnum + snum, fpc = ~fpc1 + fpc2, data = two)
basics("two_stage", two_stage)
basics("two_stage_domain", subset(two_stage, stype == "E"))
nested <- transform(clus, half = dnum %% 2, n1 = 20, part = snum %% 2, n2 = 60)
nested <- nested[ave(nested$snum, nested$dnum, nested$part, FUN = length) > 1, ]
basics("strata_at_both_stages",
       svydesign(~dnum + snum, strata = ~half + part, fpc = ~n1 + n2, nest = TRUE, data = nested))
basics("domain", subset(cluster, stype == "H"))

# Districts 637 and 448 are alone in their strata, and the domain misses stratum 3 altogether.
lonely <- transform(clus, layer = ifelse(dnum %in% c(637, 448), dnum, dnum %% 4))
for (rule in c("certainty", "adjust", "average")) {
  options(survey.lonely.psu = rule)
  design <- svydesign(~dnum, strata = ~layer, weights = ~pw, fpc = ~I(0 * pw + 40), data = lonely)
  # Under "adjust" survey 4.1 centres on zero, which is the grand mean of all but a total's influences.
  basics(paste0("lonely_", rule), design, total = rule != "adjust")
  basics(paste0("lonely_", rule, "_domain"), subset(design, layer != 3 & meals > 20), total = rule != "adjust")
}
options(survey.lonely.psu = "fail")

# Families and links -----------------------------------------------------------------------------

for (link in c("logit", "probit", "cloglog", "cauchit")) {
  keep(paste("stratified", link), fit(won ~ ell + meals, stratified, quasibinomial(link)))
}
keep("stratified gaussian_log", fit(api00 ~ ell + meals, stratified, gaussian("log")))
keep("stratified gamma_inverse", fit(api00 ~ ell + meals, stratified, Gamma()))
keep("stratified gamma_log", fit(enroll ~ stype + meals, stratified, Gamma("log")))
keep("stratified inverse_gaussian", fit(api00 ~ ell + meals, stratified, inverse.gaussian("log")))
keep("stratified poisson_sqrt", fit(enroll ~ stype + meals, stratified, quasipoisson("sqrt")))
keep("stratified negative_binomial", fit(enroll ~ stype + meals, stratified, MASS::negative.binomial(2)))
keep("cluster offset", fit(api00 ~ ell + offset(api99), cluster))
keep("cluster exposure", fit(api_stu ~ stype + ell + offset(log(enroll)), cluster, quasipoisson()))
keep("cluster two_columns", fit(cbind(api_stu, enroll) ~ stype + ell, cluster, quasibinomial()))
keep("cluster missing_covariate", fit(api00 ~ avg_ed, cluster))
keep("nhanes cholesterol", fit(HI_CHOL ~ agecat + factor(RIAGENDR), health, quasibinomial()))

# Calibration ------------------------------------------------------------------------------------

types <- data.frame(stype = c("E", "H", "M"), Freq = c(4421, 755, 1018))
totals <- c(6194, 755, 1018, 3914069)
calibrations <- list(
  greg = function(d) calibrate(d, ~stype + api99, totals, compress = FALSE),
  greg_variance = function(d) calibrate(d, ~api99 - 1, 3914069, variance = 1),
  raking = function(d) calibrate(d, ~stype + api99, totals, calfun = "raking", epsilon = 1e-13, compress = FALSE),
  logit = function(d) {
    calibrate(d, ~stype + api99, totals, calfun = "logit", bounds = c(0.6, 1.8), epsilon = 1e-13)
  },
  truncated = function(d) calibrate(d, ~stype + api99, totals, bounds = c(0.65, 1.6), epsilon = 1e-13),
  raked = function(d) calibrate(d, ~stype + sch_wide, c(totals[1:3], 5122), calfun = "raking", epsilon = 1e-13),
  poststratified = function(d) postStratify(d, ~stype, types)
)
for (name in names(calibrations)) basics(name, calibrations[[name]](cluster))
basics("greg_domain", subset(calibrations$greg(cluster), sch_wide == "Yes"))

# Replicates -------------------------------------------------------------------------------------

jackknife <- as.svrepdesign(cluster, type = "JK1")
basics("jackknife", jackknife)
basics("jackknife_stratified", as.svrepdesign(stratified, type = "JKn"))
for (name in c("greg", "raking", "poststratified")) {
  basics(paste0("jackknife_", name), calibrations[[name]](jackknife))
}
keep("jackknife logit", fit(won ~ ell + meals, jackknife, quasibinomial()))

# Made-up replicate weights that both languages compute alike: only the variance formula is at stake.
weights <- strat$pw * (1 + 0.5 * sin(outer(strat$snum, 1:12)))
supplied <- list(
  jk1 = list(type = "JK1", scale = 11 / 12),
  jk2 = list(type = "JK2"),
  jkn = list(type = "JKn", scale = 1, rscales = (1:12) / 13),
  brr = list(type = "BRR"),
  fay = list(type = "Fay", rho = 0.3),
  bootstrap = list(type = "bootstrap"),
  sdr = list(type = "successive-difference"),
  other = list(type = "other", scale = 0.2, rscales = (0:11) / 6)
)
for (method in names(supplied)) for (center in c("estimate", "mean")) {
  common <- list(data = strat, weights = strat$pw, repweights = weights, mse = center == "estimate")
  design <- suppressWarnings(do.call(svrepdesign, c(common, supplied[[method]])))
  basics(paste(method, center, sep = "_"), design)
}

# Descriptive estimates --------------------------------------------------------------------------

for (name in c("stratified", "cluster", "jackknife")) {
  design <- get(name)
  keep(paste(name, "ratio"), svyratio(~api_stu, ~enroll, design))
  keep(paste(name, "proportion"), svymean(~stype, design))
  keep(paste(name, "total_by"), svyby(~api_stu, ~stype, design, svytotal, covmat = TRUE))
  keep(paste(name, "mean_by"), svyby(~api00, ~stype, design, svymean, covmat = TRUE))
}
keep("cluster ratio_by", svyby(~api_stu, ~stype, cluster, svyratio, denominator = ~enroll, covmat = TRUE))
keep("cluster mean_by_two", svyby(~api00, ~awards + stype, cluster, svymean, covmat = TRUE))

other <- list()
for (name in c("stratified", "cluster")) {
  design <- get(name)
  limits <- function(method) as.vector(confint(svyciprop(~won, design, method = method, level = 0.9)))
  quantiles <- svyquantile(~api00, design, c(0.25, 0.5, 0.75), qrule = "math")$api00
  other[[name]] <- list(
    logit = limits("xlogit"),
    korn_graubard = limits("beta"),
    deff_mean = as.vector(deff(svymean(~api00, design, deff = "replace"))),
    deff_total = as.vector(deff(svytotal(~api_stu, design, deff = "replace"))),
    deff_by = svyby(~api00, ~stype, design, svymean, deff = "replace")$DEff.api00,
    quantiles = unname(quantiles[, "quantile"]),
    quantile_se = unname(quantiles[, "se"])
  )
}

# Inference on logistic models -------------------------------------------------------------------

inference <- function(formula, design, term, group) {
  environment(formula) <- environment()
  model <- svyglm(formula, design, family = quasibinomial(), control = tight)
  wald <- regTermTest(model, term, df = degf(design))
  lrt <- regTermTest(model, term, method = "LRT", lrt.approximation = "satterthwaite", df = degf(design))
  result <- list(
    wald = list(statistic = c(wald$Ftest), pvalue = c(wald$p)),
    lrt = list(change = lrt$chisq, eigenvalues = lrt$lambda, pvalue = lrt$p),
    deviance = deviance(model),
    aic = AIC(model)[["AIC"]],
    cox_snell = psrsq(model, method = "Cox-Snell"),
    nagelkerke = psrsq(model, method = "Nagelkerke")
  )
  if (missing(group)) return(result)
  others <- update(formula, paste(". ~ . -", all.vars(group)))
  margins <- svypredmeans(svyglm(others, design, family = quasibinomial(), control = tight), group)
  order <- order(names(coef(margins)))
  c(result, list(margins = unname(coef(margins))[order], margins_cov = unname(vcov(margins))[order, order]))
}
design <- svydesign(~SDMVPSU, strata = ~SDMVSTRA, weights = ~WTMEC2YR, nest = TRUE, data = complete)
other$nhanes <- inference(HI_CHOL ~ agecat + race + RIAGENDR, design, ~race, ~RIAGENDR)
design <- stratified
other$schools <- inference(won ~ stype + ell + meals, design, ~ell + meals, ~stype)
design <- health
other$gaps <- inference(HI_CHOL ~ agecat + factor(race) + factor(RIAGENDR), design, ~factor(race))

# One case a line, so that a change shows in a diff.
lines <- function(cases) {
  json <- sapply(cases, jsonlite::toJSON, auto_unbox = TRUE, digits = I(15))
  paste0("{\n", paste0('"', names(cases), '": ', json, collapse = ",\n"), "\n}")
}
writeLines(
  sprintf('{"survey": "%s",\n"estimates": %s,\n"other": %s}', packageVersion("survey"), lines(frozen), lines(other)),
  file.path("tests", "reference", "frozen.json")
)
