study_of <- function(x, ...) fecund_study(data.frame(t = 1, y = 1, x = x), time = "t", event = "y", ...)
there_and_back <- function(x) from_python(to_python(data.frame(x = x)))$x

test_that("NA is missing in every type", {
  x <- c(NA, 1, 0, 1)
  columns <- list(
    x, as.integer(x), x == 1, letters[x + 1], factor(letters[x + 1]), bit64::as.integer64(x),
    haven::labelled(c(haven::tagged_na("a"), 1, 0, 1), c(no = 0, yes = 1, refused = haven::tagged_na("a"))),
    haven::labelled_spss(c(9, 1, 0, 1), c(no = 0, yes = 1, refused = 9), na_values = 9),
    haven::labelled_spss(c(98, 1, 0, 1), na_range = c(90, 99))
  )
  for (column in columns) {
    expect_error(life_table(study_of(column), by = "x"), "missing", class = "fecund_data_error")
    table <- suppressWarnings(life_table(study_of(column, missing = "drop"), by = "x"))
    expect_equal(table$at_risk, c(1, 2))
    expect_match(notes(table), "1 couple", all = FALSE)
  }
  expect_identical(from_python(to_python(list(a = c(TRUE, NA), b = c("NA", NA)))), list(a = c(TRUE, NA), b = c("NA", NA)))
})

test_that("a column comes back as it went", {
  columns <- list(
    c(TRUE, NA), c(0.1, NA, Inf), c("007", "NA", "", "\u00e9", NA), as.Date(c("1969-12-31", NA)),
    factor(c("low", NA), c("none", "low")), ordered(c("b", "a"), c("b", "a")), as.difftime(c(1.5, NA), units = "days")
  )
  for (column in columns) expect_equal(there_and_back(column), column)
  # A moment is taken as its own zone's clock shows it, so that it stays on its day.
  expect_equal(format(there_and_back(as.POSIXct("2024-03-31 00:30", tz = "Europe/Paris"))), "2024-03-31 00:30:00")
})

test_that("long identifiers stay distinct", {
  digits <- c("9007199254740992", "9007199254740993")
  for (id in list(digits, bit64::as.integer64(digits), c("1.1", "1.10"))) {
    study <- fecund_study(data.frame(id, cycle = 1, y = 1), couple = "id", cycle = "cycle", event = "y")
    expect_identical(to_frame(study)$id, as.character(id))
  }
})

test_that("groups keep a factor's order, and haven's labels", {
  levels <- c("none", "some", "much")
  expect_equal(as.character(life_table(study_of(factor(rev(levels), levels)), by = "x")$x), levels)
  coded <- haven::labelled(c(3, 2, 1), c(none = 1, some = 2, much = 3))
  expect_equal(as.character(life_table(study_of(coded), by = "x")$x), levels)
})

test_that("an error names R's arguments, rows and call", {
  error <- expect_error(life_table(study_of(c(1, NA)), by = "x"), 'missing = "drop"', class = "fecund_error")
  expect_match(conditionMessage(error), "1 row (2)", fixed = TRUE)
  expect_identical(conditionCall(error)[[1]], quote(life_table))
  expect_error(study_of(1, censor_after = 6), "censor_at", class = "fecund_error")
  expect_error(study_of(1, na.action = na.omit), "`na.action`", class = "fecund_error")
  expect_error(fecund_study(data.frame(t = 1), time = "t"), "`event`", class = "fecund_error")
  expect_error(fecund_study(data.frame(t = 1)), "naming its columns", class = "fecund_error")
  expect_error(waiting_time(data.frame(t = 1)), "must be a fit", class = "fecund_error")
})

test_that("no name of R's own is masked, and no option is changed", {
  own <- unlist(lapply(c("base", "stats", "utils", "graphics", "grDevices", "methods"), getNamespaceExports))
  expect_length(intersect(getNamespaceExports("jaxfecund"), own), 0)
  before <- options()
  life_table(study_of(1))
  expect_identical(options(), before)
})
