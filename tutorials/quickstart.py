"""Fit the PBMC data that scanpy ships, print the accuracy and the markers, and save the path plot."""

import scanpy as sc

import sc_droplasso as sdl

adata = sc.datasets.pbmc68k_reduced()
sdl.tl.fit(adata, "bulk_labels", use_raw=True)  # X is scaled here; .raw holds the log-normalised values.

accuracy = (adata.obs["droplasso_cv_label"].astype(str) == adata.obs["bulk_labels"].astype(str)).mean()
print(f"Cross-validated accuracy: {accuracy:.3f}\n")
print(sdl.get.cv_results(adata).round(3).to_string(), "\n")
for cell_type, genes in sdl.get.markers(adata).items():
    print(f"{cell_type:30}{', '.join(genes)}")

axes = sdl.pl.path(adata, show=False)
axes[0].figure.savefig("droplasso_path.png", dpi=110)
print("\nSaved droplasso_path.png")
