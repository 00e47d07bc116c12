MODULES: dict[str, str] = {"_engine._interface": "_engine.stage"}
NAMES: dict[str, str] = {"_engine._interface:Setting": "_engine.stage:PassConfig"}
