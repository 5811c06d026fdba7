RESULTS = {
    "array": "results/array.csv",
    "baselines": "results/baselines.csv",
    "caveat_dots": "results/caveat_dots.npz",
    "caveats": "results/caveats.csv",
    "claims": "results/claims.csv",
    "covariances": "results/covariances.csv",
    "pairs": "results/pairs.csv",
    "residuals": "results/grid_residuals.npz",
    "simulation": "results/simulation.npz",
}
SCATTER = ["array", "covariances", "pairs", "simulation"]
# Each figure's label in the report, its drawing function, its tables and its settings.
FIGURES = {
    "figure1": ("Figure 1", "array.draw", ["array", "baselines"], []),
    "figure2": ("Figure 2", "grid.draw", ["array", "residuals"], []),
    "figure3": ("Figure 3", "pairs.in_cosines", SCATTER, ["source", "confidence"]),
    "figure4": ("Figure 4", "pairs.in_angles", SCATTER, ["source", "confidence"]),
    "figure5": ("Figure 5", "averages.of_longest", SCATTER, ["source", "confidence"]),
    "figure6": ("Figure 6", "averages.of_all", SCATTER, ["source", "confidence"]),
    "beyond_paper": (
        "Not in the paper: weighting and antenna noise",
        "beyond.draw",
        ["array", "caveat_dots", "caveats", "claims", "covariances", "simulation"],
        ["source", "confidence"],
    ),
}

for name, (label, function, tables, settings) in FIGURES.items():

    rule:
        name:
            f"draw_{name}"
        input:
            **{key: RESULTS[key] for key in tables},
        output:
            **figure(name, name, "Reproduction", label),
        log:
            f"logs/draw_{name}.log",
        conda:
            CONDA
        resources:
            mem_mb=1000,
            runtime=10,
        params:
            job=plan.figure_job(function, "array_name", *settings),
            files=named_files,
        shell:
            QUIETLY
