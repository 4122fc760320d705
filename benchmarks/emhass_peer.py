"""EMHASS's replans of a home, on its default settings. It runs in an environment of its own, without Oximal.

Each line of standard input is a replan as JSON, and is answered by a line with its seconds and its cost. The problem
is built once and kept, as EMHASS's own server does.
"""

import asyncio
import json
import logging
import sys
import time
from pathlib import Path

import pandas as pd
from emhass import utils
from emhass.optimization import Optimization


async def optimizer() -> Optimization:
    root, logger = Path(utils.__file__).parent, logging.getLogger("emhass")
    logger.setLevel(logging.ERROR)
    paths = {"root_path": root, "data_path": root / "data", "associations_path": root / "data" / "associations.csv"}
    config = await utils.build_config(paths, logger, root / "data" / "config_defaults.json")
    config |= {"set_use_battery": True, "set_use_pv": True}
    place = {"time_zone": "UTC", "Latitude": 0.0, "Longitude": 0.0, "Altitude": 0.0}
    settings = utils.get_yaml_parse(await utils.build_params(paths, place, config, logger), logger)
    return Optimization(*settings, "unit_load_cost", "unit_prod_price", "profit", paths, logger)


def main() -> None:
    emhass = asyncio.run(optimizer())
    for line in sys.stdin:
        asked = json.loads(line)
        index = pd.date_range(asked["now"], periods=len(asked["pv_w"]), freq="30min", tz="UTC")
        prices = pd.DataFrame({"unit_load_cost": asked["buy_per_kwh"], "unit_prod_price": asked["sell_per_kwh"]}, index)
        pv, load = pd.Series(asked["pv_w"], index), pd.Series(asked["load_w"], index)
        loads = {"def_total_hours": asked["hours"], "def_end_timestep": [asked["steps_left"]] * 2}
        began = time.perf_counter()
        plan = emhass.perform_naive_mpc_optim(prices, pv, load, len(index), asked["soc"], 0.6, **loads)
        seconds = time.perf_counter() - began
        if plan.optim_status.iloc[0] != "Optimal":
            raise SystemExit(f"EMHASS ended as {plan.optim_status.iloc[0]}, so its time would mean nothing.")
        print(json.dumps([seconds, -plan.cost_profit.sum()]), flush=True)


if __name__ == "__main__":
    main()
