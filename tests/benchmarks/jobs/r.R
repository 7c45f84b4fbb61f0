# The jobs in R's survey, mice and geepack. Takes and writes what worker.py does:
#   Rscript r.R WORKLOAD FOLDER REPEATS OUTPUT
args <- commandArgs(trailingOnly = TRUE)
workload <- args[1]
folder <- args[2]
suppressMessages(library(if (workload == "panel") "geepack" else "survey", character.only = TRUE))
if (workload == "multiple") suppressMessages(library(mice))

read_column <- function(fields) {
  path <- file.path(folder, paste0(fields[1], ".bin"))
  size <- as.integer(gsub("\\D", "", fields[2])) / 8
  type <- if (startsWith(fields[2], "float")) "double" else "integer"
  values <- readBin(path, type, n = file.size(path) / size, size = size)
  levels <- fields[-(1:2)]
  if (!length(levels)) return(replace(values, is.nan(values), NA))
  structure(replace(values + 1L, values < 0, NA), levels = levels, class = "factor")
}
manifest <- strsplit(readLines(file.path(folder, "columns.txt")), " ")
data <- list2DF(setNames(lapply(manifest, read_column), sapply(manifest, `[`, 1)))

model <- y ~ x1 + x2 + x3 + x4 + x5 + age + region + educ + sex
margins <- ~ age + region + sex
size <- 1.02 * sum(data$w)
totals <- c(`(Intercept)` = size)
for (name in all.vars(margins)) {
  labels <- levels(data[[name]])
  totals[paste0(name, labels[-1])] <- size / length(labels)
}

clustered <- function(frame = data) svydesign(~psu, strata = ~stratum, weights = ~w, data = frame)
errors_of <- function(fit) sqrt(diag(vcov(fit)))
logistic <- function(design) errors_of(svyglm(model, design, family = quasibinomial()))

job <- switch(workload,
  linearized = function() logistic(calibrate(clustered(), margins, totals)),
  replicates = function() {
    # Centred on the replicates' mean, as svy's GLM always is.
    # Where survey takes degf, it saves a QR decomposition of the replicate weights.
    columns <- grep("^rw[0-9]+$", names(data))
    logistic(svrepdesign(
      data = data[-columns], weights = ~w, repweights = data[columns],
      type = "successive-difference", mse = FALSE, degf = length(columns) - 1
    ))
  },
  jackknife = function() {
    design <- as.svrepdesign(clustered(), type = "JKn", mse = TRUE)
    logistic(calibrate(design, margins, totals, compress = FALSE))
  },
  ordinal = function() errors_of(svyolr(update(model, factor(grade) ~ .), clustered())),
  cox = function() {
    errors_of(svycoxph(update(model, Surv(time, event) ~ .), clustered(), method = "breslow"))
  },
  multiple = function() {
    # mice's defaults, which is less work: survey_ee's models also hold the weight, strata and PSUs.
    imputed <- mice(data[all.vars(model)], m = 20, maxit = 10, printFlag = FALSE, seed = 1)
    fits <- lapply(complete(imputed, "all"), function(file) {
      svyglm(model, clustered(cbind(file, data[c("stratum", "psu", "w")])), family = quasibinomial())
    })
    errors_of(mitools::MIcombine(fits))
  },
  panel = function() {
    # Weights in the dozens would throw off the starting values of its first fit.
    fit <- geeglm(
      y ~ wave + x1 + x2 + age + sex,
      family = binomial(), data = data, weights = w / mean(w), id = id, corstr = "exchangeable"
    )
    errors_of(fit)
  }
)

peak_bytes <- function() {
  if (!file.exists("/proc/self/status")) return("null")
  line <- grep("^VmHWM", readLines("/proc/self/status"), value = TRUE)
  sprintf("%.0f", 1024 * as.numeric(gsub("\\D", "", line)))
}

seconds <- numeric()
for (i in seq_len(as.integer(args[3]))) {
  seconds[i] <- system.time(errors <- job())[["elapsed"]]
  if (i == 1) peak <- peak_bytes()
  if (sum(seconds) > 30) break
}
writeLines(sprintf(
  '{"seconds": [%s], "peak": %s, "errors": {%s}}',
  toString(seconds), peak, toString(sprintf('"%s": %.17g', names(errors), errors))
), args[4])
