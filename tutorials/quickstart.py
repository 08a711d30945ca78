"""Fit a model to the PBMCs that scanpy ships, and annotate other cells, among which is a type that it has not seen."""

import scanpy as sc

import sc_droplasso as sdl

pbmc = sc.datasets.pbmc68k_reduced().raw.to_adata()  # Log-normalised values
labels = pbmc.obs["bulk_labels"].astype(str)
pbmc.obs["cell_type"] = labels.mask(labels.str.startswith(("CD4+", "CD8+")), "T")
reference, query = pbmc[::2], pbmc[1::2].copy()
reference = reference[~reference.obs["cell_type"].isin(["CD19+ B", "CD34+"])].copy()

sdl.tl.fit(reference, "cell_type")
print("Cross-validated accuracy of the reference, which has no B cells:")
print(sdl.get.cv_results(reference).round(2).to_string(), "\n")
for cell_type, genes in sdl.get.markers(reference).items():
    print(f"{cell_type:18}{', '.join(genes)}")

sdl.tl.predict(query, reference, adapt=True)
clusters = sdl.get.clusters(query, "louvain")
print("\nThe clusters of the query:")
print(clusters.round(2).to_string())

genes = sdl.get.explain(query, reference, groupby="louvain")
for cluster, rows in genes[genes["evidence"] == "new"].groupby("group"):
    print(f"\nCluster {cluster} is new. Its nearest type lacks {', '.join(rows['gene'][:5])}.")

sdl.pl.path(reference, show=False)[0].figure.savefig("droplasso_path.png", dpi=110)
sdl.pl.clusters(query, "louvain", show=False).figure.savefig("droplasso_clusters.png", dpi=110)
sdl.tl.report(query, "droplasso_report.html", reference=reference, groupby="louvain")
print("\nSaved droplasso_path.png, droplasso_clusters.png and droplasso_report.html")
