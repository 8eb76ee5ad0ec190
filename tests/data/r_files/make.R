# Makes the files beside it, which test_files_r.py reads. Run it in this folder: Rscript make.R
# It needs haven and bit64. The files were last made with R 4.5.3.

diary <- data.frame(
  couple = c("007", "7", "12345678901234567890"),
  date = as.Date(c("2024-01-05", "2023-12-03", NA)),
  day = -1:1,
  bbt = c(36.55, NA, 0),
  site = c("Zürich", NA, "None")
)
saveRDS(diary, "diary.rds")
saveRDS(diary, "diary_plain.rds", compress = FALSE, version = 2)
saveRDS(diary, "diary_ascii.rds", ascii = TRUE)
save(diary, file = "diary_xz.rda", compress = "xz")
save(diary, file = "diary_bzip2.RData", compress = "bzip2")

kinds <- data.frame(
  whole = c(1L, NA, 3L),
  falling = 3:1,
  digits = as.character(c(100000L, NA, 12L)),
  decimals = as.character(c(0.1 + 0.2, NA, 1e5)),
  smokes = c(TRUE, NA, FALSE),
  pregnant = c(TRUE, FALSE, TRUE),
  dose = factor(c("low", "high", NA), levels = c("none", "low", "high")),
  stage = factor(c("late", "early", "late"), levels = c("late", "early"), ordered = TRUE),
  parity = addNA(factor(c(10, NA, 2))),
  seen = as.POSIXct(c("2024-01-05 00:30", "2024-07-01 23:30", NA), tz = "Europe/Oslo"),
  waited = as.difftime(c(2, 0.5, NA), units = "weeks"),
  long = bit64::as.integer64(c("9007199254740993", "9007199254740992", NA)),
  short = bit64::as.integer64(c(-5, 7, NA)),
  town = iconv(c("Malmö", "Århus", "Oslo"), "UTF-8", "latin1"),
  row.names = c("a", "b", "c")
)
kinds$scaled <- scale(c(1, 2, 3))
kinds$pair <- cbind(low = 1:3, high = 4:6)
kinds$visits <- list(1:2, NULL, "x")
saveRDS(kinds, "kinds.rds")

saveRDS(tibble::tibble(
  event = haven::labelled(c(0, 1, 1, 0), c(no = 0, yes = 1)),
  school = haven::labelled_spss(c(1, 2, 3, 9), c(low = 1, mid = 2, high = 3), na_values = 9),
  age = haven::labelled(c(25, 31, 40, 99), c(Refused = 99)),
  income = haven::labelled_spss(c(10, 20, -8, -9), na_range = c(-Inf, -1)),
  bmi = haven::labelled(c(21.5, 24, haven::tagged_na("a"), 30), c(Refused = haven::tagged_na("a")))
), "labelled.rds")

women <- data.frame(ttp = c(1, 3, 12), pregnant = c(1, 1, 0))
men <- data.frame(age = c(30, 41))
trend <- lm(ttp ~ pregnant, women)
double <- function(x) 2 * x
save(women, men, trend, double, file = "workspace.RData")
bytes <- as.raw(1:3)
save(women, bytes, file = "raw.RData")
saveRDS(list(women = women, men = men, version = 2), "list.rds")
saveRDS(trend, "model.rds")
saveRDS(1:3, "vector.rds")
