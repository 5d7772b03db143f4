# Run one specialist on its workload: Rscript specialist_peers.R NAME RUNS (TRAVEL | PEOPLE CASES...)
# It prints what specialist_peers.py does.
arguments <- commandArgs(trailingOnly = TRUE)
name <- arguments[1]
numbers <- as.numeric(arguments[-1])
library(name, character.only = TRUE)
set.seed(1)

if (name == "SimInf") {  # the recovered, in all the towns
  set_num_threads(1)
  start <- data.frame(S = rep(1995, 1000), I = 5, R = 0)
  trips <- expand.grid(node = 1:1000, road = c(1, 37), time = 1:100)  # a day's, all at once
  trips <- with(trips, data.frame(
    event = "extTrans", time, node, dest = (node + road - 1) %% 1000 + 1, n = 0,
    proportion = numbers[2], select = 4, shift = 0
  ))
  model <- SIR(start, 0:100, events = if (numbers[2] > 0) trips, beta = 0.3, gamma = 0.1)
  simulate_once <- function() run(model)
  summarise <- function(result) sum(trajectory(result, "R", format = "matrix")[, 101])
} else {  # a log-likelihood: exact for few people, and in Euler steps of a tenth of a day for many
  people <- numbers[2]
  process <- if (people <= 1000) {
    gillespie_hl(
      infection = list("rate = 0.3 * S * I / N;", c(S = -1, I = 1)),
      recovery = list("rate = 0.1 * I;", c(S = 0, I = -1))
    )
  } else {
    euler(Csnippet("
      double infected = rbinom(S, 1 - exp(-0.3 * I / N * dt));
      I += infected - rbinom(I, 1 - exp(-0.1 * dt));
      S -= infected;"), delta.t = 0.1)
  }
  model <- pomp(
    data.frame(day = 1:50, cases = numbers[-(1:2)]), times = "day", t0 = 0, rprocess = process,
    rinit = Csnippet("S = nearbyint(0.99 * N); I = nearbyint(0.01 * N);"),
    dmeasure = Csnippet("lik = dnbinom_mu(cases, 20, 0.1 * I + 1e-6, give_log);"),
    statenames = c("S", "I"), paramnames = "N", params = c(N = people)
  )
  simulate_once <- function() pfilter(model, Np = 1000)
  summarise <- logLik
}

invisible(simulate_once())
seconds <- system.time(results <- replicate(numbers[1], simulate_once()))[["elapsed"]]
values <- paste(sapply(results, summarise), collapse = ", ")
cat(sprintf('{"version": "%s", "seconds": %g, "values": [%s]}\n', packageVersion(name), seconds, values))
