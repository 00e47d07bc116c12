MODULES: dict[str, str] = {
    "_engine._interface": "_engine.stage",
    "_engine._statistics": "_engine.monitoring",
}
NAMES: dict[str, str] = {"_engine._interface:Setting": "_engine.stage:PassConfig"}
