\name{fecund}
\alias{fecund}
\title{Fit a model of fecundability}
\description{
Fits a model of the time to pregnancy by maximum likelihood, from a formula as \code{\link{glm}} takes one.
}
\usage{
fecund(formula, data, model = "hazard_regression", ..., weights = NULL, subset = NULL)
}
\arguments{
\item{formula}{\code{Surv(time, event) ~ terms} for a row to each couple. \code{Surv(entry, time, event)} gives late
  entry or, with \code{couple = "id"}, intervals of cycles. With a study, it is one-sided. The package survival is not
  needed.}
\item{data}{A data frame, a \code{\link{fecund_study}}, a \code{mids} from mice, whose fits are pooled, or a design from
  \code{survey::svydesign}. Without it, the variables are found where the formula was written.}
\item{model}{\code{"hazard_regression"}, \code{"beta_geometric"}, \code{"gamma_frailty"}, \code{"gamma_exponential"},
  \code{"normal_frailty"}, \code{"latent_class"}, \code{"day_specific"}, \code{"trial_moments"} or
  \code{"alternating_beta"}.}
\item{...}{By name, arguments of the model (such as \code{link = "logit"} or \code{sterile = ~ age}), of
  \code{\link{fecund_study}} (such as \code{cluster = "clinic"} or \code{missing = "drop"}), and of the fit
  (\code{fixed}, \code{start}, \code{covariance}, \code{penalty} and \code{devices}). \code{heaped} allows for rounded
  recall, and \code{exits} models leaving too. Each is \code{TRUE}, a formula, or a list such as
  \code{list(to = c(6, 12))} or \code{list(formula = ~ age, informative = TRUE)}.}
\item{weights, subset}{Sampling weights, and the rows to analyse. Each is an expression in the data, or a column's name.
  For rows that stand for several couples, use \code{counts}.}
}
\details{
R evaluates the terms, so \code{factor}, \code{relevel}, \code{ns}, contrasts and your own functions mean what they mean
in \code{glm}, and name the coefficients as they do there. \code{cycle} is the number of each cycle, as in
\code{smoker + smoker:log(cycle)}, and \code{(1 | clinic)} gives each clinic an effect.

These things differ from \code{glm}:
\itemize{
\item An \code{NA} is an error unless \code{missing = "drop"}.
\item Empty text is missing. A term cannot read missing values or dates, so make \code{addNA(x)} or
  \code{quarters(date)} a column of the data.
\item The event is 0 and 1, or logical. Write \code{status == 2} for a coding of 1 and 2, and likewise for a factor.
  \code{subset} is logical too, and does not take row numbers.
\item A column whose values have haven's labels is a category, as it is in Python, unless it has only two consecutive codes.
\item By default a parameter for each cycle takes the intercept's place. \code{baseline = "constant"} gives an intercept.
\item Knots, centres and levels are learnt from the couples who are analysed, after \code{subset} and \code{missing}. They
  are learnt from the couples' cycles if anything in the formula changes by cycle.
\item A summary inside a term, as in \code{I(age - mean(age))}, keeps its value in predictions. A term whose value
  otherwise depends on the other rows, such as \code{rank(age)}, is refused. Make it a column of the data.
\item A column that repeats others is not silently dropped, and an interaction of factors without their main effects has
  only the columns that can be estimated.
\item There is no \code{offset()}. For \code{cluster()}, name the column in \code{cluster}; for \code{frailty()}, write
  \code{(1 | clinic)}; for \code{tt()} and \code{strata()}, use an interaction with a term in \code{cycle}.
}

A fit holds its data, as one from \code{glm} does, and the constants and functions that its formula names. After
\code{readRDS} it is fitted again on first use, and is refused if that does not give the saved estimates.
}
\value{A fit of class \code{"fecund"}. See \link{fecund-methods}.}
\examples{
\dontrun{
library(splines)
fit <- fecund(Surv(cycles, pregnant) ~ smoker + ns(age, 3), data = couples)
summary(fit)
predict(fit, data.frame(smoker = TRUE, age = 30), cycles = c(3, 6, 12))
}
}
