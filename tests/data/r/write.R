# Writes the files beside it: five towns on a road, of which the last is an island. Run it in this folder.
suppressMessages({library(spdep); library(Matrix)})
ids <- c("30", "10", "20", "50", "40")
W <- matrix(0, 5, 5, dimnames = list(ids, ids))
W[cbind(c(1, 2, 2, 3, 3, 4), c(2, 1, 3, 2, 4, 3))] <- c(1, 0.25, 0.75, 0.5, 0.5, 1)
nb <- structure(list(2L, c(1L, 3L), c(2L, 4L), 3L, 0L), class = "nb", region.id = ids)
listw <- suppressWarnings(nb2listw(nb, glist = list(1, c(1, 3), c(1, 1), 1, NULL), zero.policy = TRUE))
saveRDS(nb, "nb.rds")
saveRDS(listw, "listw.rds")
saveRDS(W[, 5:1], "matrix.rds", compress = "xz")
saveRDS(unname(W), "bare.rds")
saveRDS(as(W, "CsparseMatrix"), "sparse.rds")
saveRDS(forceSymmetric(as(1 * (W > 0), "CsparseMatrix")), "symmetric.rds")
towns <- data.frame(
  id = as.integer(ids), size = factor(c("small", "large", NA, "small", "large"), c("small", "large"), ordered = TRUE),
  name = c("Aa", "Bé", "Cc", NA, "Ee"), coast = c(TRUE, NA, FALSE, TRUE, FALSE), homes = c(3L, NA, 5L, 8L, 13L),
  income = c(1.5, 2.5, NA, 4, 5), day = as.Date("2020-01-01") + 0:4
)
saveRDS(towns, "towns.rds")
save(towns, W, nb, file = "workspace.RData")
