"""Small MODFLOW 6 simulations that use all that the built-in solver honours."""

import numpy as np

import geoinv

DAY, FOOT = 86400, 0.3048


def blocks(**bodies):
    """`period_2="a; b"` is that block with two lines."""
    return "".join(
        f"BEGIN {name.replace('_', ' ')}\n{body.replace(';', chr(10))}\nEND {name.split('_')[0]}\n"
        for name, body in bodies.items()
    )


def array(name, values):
    return f"{name}; INTERNAL; {' '.join(f'{v:.6g}' for v in np.ravel(values))}"


def listed(options="", size="", **periods):
    return blocks(options=options, dimensions=f"MAXBOUND 20;{size}", **periods)


def write(folder, periods, models, exchanges="", **files):
    """`models` has the options and the packages' texts of each."""
    folder.mkdir(exist_ok=True)
    for name, (options, packages) in models.items():
        names = ";".join(f"{kind}6 {name}.{kind} {name}_{kind}" for kind in packages)
        files[f"{name}.nam"] = blocks(options=options, packages=names)
        files |= {f"{name}.{kind}": text for kind, text in packages.items()}
    files["mfsim.nam"] = blocks(
        timing="TDIS6 tdis", models=";".join(f"GWF6 {name}.nam {name}" for name in models),
        exchanges=exchanges, solutiongroup_1=f"IMS6 ims {' '.join(models)}",
    )  # fmt: skip
    count = f"NPER {periods.count(';') + 1}"
    files["tdis"] = blocks(options="TIME_UNITS days", dimensions=count, perioddata=periods)
    files["ims"] = blocks(
        options="COMPLEXITY moderate",
        nonlinear="OUTER_DVCLOSE 1e-9; OUTER_MAXIMUM 500",
        linear="INNER_DVCLOSE 1e-10; INNER_RCLOSE 1e-8; LINEAR_ACCELERATION bicgstab",
    )
    for name, text in files.items():
        (folder / name).write_text(text)
    return geoinv.Modflow6Simulation(folder)


def valley(folder, newton=False, npf="", sto="", start="18"):
    """In feet and days: three sloping layers of 4 × 5 cells, steady, transient and steady again.

    The first cell is inactive, water passes through one of layer 2, and the last of layer 1 is a
    hill that starts dry.
    """
    wave = np.sin(np.arange(60.0) ** 2).reshape(3, 4, 5)
    bottoms = np.array([12, 7, 0])[:, None, None] + 0.3 * np.arange(5) + 0.4 * wave
    domain, bottoms[0, 3, 4] = np.ones((3, 4, 5)), 21
    domain[0, 0, 0], domain[1, 2, 2] = 0, -1
    grid = "DELR; INTERNAL; 80 100 60 120 90; DELC; CONSTANT 70; TOP; CONSTANT 24"
    packages = {
        "dis": blocks(
            options="LENGTH_UNITS feet", dimensions="NLAY 3; NROW 4; NCOL 5",
            griddata=f"{grid}; {array('BOTM', bottoms)}; {array('IDOMAIN', domain)}",
        ),
        "ic": blocks(griddata=f"STRT; CONSTANT {start}"),
        "npf": blocks(
            options=f"K22OVERK; {npf}",
            griddata=f"{array('ICELLTYPE', np.repeat([1, -1, 0], 20))}; {array('K', 8 * 3**wave)};"
            "K22; CONSTANT 0.4; K33; CONSTANT 0.02; ANGLE1; CONSTANT 25; ANGLE2; CONSTANT 2;"
            "ANGLE3; CONSTANT -3",
        ),
        "sto": blocks(
            options=sto, griddata="ICONVERT; CONSTANT 1; SS; CONSTANT 2e-4; SY; CONSTANT 0.1",
            period_1="STEADY-STATE", period_2="TRANSIENT", period_4="STEADY-STATE",
        ),
        "chd": listed(period_1="1 2 1 19; 1 3 1 18.5", period_3="1 2 1 19.4"),
        "wel": listed(
            "AUTO_FLOW_REDUCE 0.9; AUXILIARY share; AUXMULTNAME share; TS6 FILEIN series",
            period_2="2 2 4 pump 0.5; 3 1 2 -40 1; 1 3 1 -5 1; 1 3 4 -30 1", period_4="",
        ),
        "riv": listed("BOUNDNAMES", period_1="1 1 3 19.5 20 19.2 upper; 1 2 3 18 60 15 lower"),
        "drn": listed(period_1="1 4 2 17.9 40; 1 4 3 23 40"),
        "ghb": listed("TS6 FILEIN tides", period_1="3 4 5 tide 30"),
        "rch": blocks(
            options="READASARRAYS", period_1="RECHARGE; CONSTANT 1e-3",
            period_3="RECHARGE; CONSTANT 3e-3",
        ),
        "evt": listed(size="NSEG 2", period_1="1 2 2 20 4e-3 5 0.3 0.6; 1 1 5 17 2e-3 3 0.5 0.2"),
        "hfb": blocks(
            dimensions="MAXHFB 3", period_1="1 2 4 1 2 5 0.01; 3 1 1 3 2 1 0.02; 2 1 2 2 1 3 -0.3"
        ),
        "obs": blocks(continuous_fileout_o="under FLOW-JA-FACE 2 2 4 1 2 4; low DRAWDOWN 3 1 2"),
    }  # fmt: skip
    series = blocks(
        attributes="NAMES pump tide; METHODS stepwise linear",
        timeseries="0 0 16; 9 -300 15; 26 -500 17; 70 0 14",
    )
    models = {"a": ("NEWTON" * newton, packages)}
    return write(folder, "1 1 1; 30 3 1.5; 20 2 1; 1 1 1", models, series=series, tides=series)


def valley_readings():
    rows = [
        ("", "head", 200, 160, 1, 1), ("", "head", 300, 190, 2, 20), ("", "head", 420, 30, 3, 51),
        ("", "head", 330, 60, 1, 52), ("", "head", 150, 100, np.nan, 31),
        *((name, "flow", np.nan, np.nan, np.nan, day) for name, day in (
            ("upper", 1), ("lower", 40), ("a_chd", 31), ("a_chd", 51), ("a_wel", 25), ("a_drn", 52),
            ("a_ghb", 10), ("under", 31),
        )),
        ("low", "drawdown", np.nan, np.nan, np.nan, 31),
    ]  # fmt: skip
    name, quantity, x, y, layer, day = map(np.array, zip(*rows, strict=True))
    screen = np.where(np.isnan(layer) & (quantity == "head"), FOOT, np.nan)
    return geoinv.Observations(
        0.0 * day, 1, name=name, quantity=quantity, x=x * FOOT, y=y * FOOT, layer=layer,
        time=day * DAY, screen_top=22 * screen, screen_bottom=3 * screen,
    )  # fmt: skip


def pair(folder, newton=False):
    """A DISV model of a square and two triangles, joined to a DISU model with staggered cells."""
    first = {
        "disv": blocks(
            dimensions="NLAY 1; NCPL 3; NVERT 6",
            griddata="TOP; CONSTANT 20; BOTM; INTERNAL; 0 1 2",
            vertices="1 0 100; 2 100 100; 3 220 100; 4 0 0; 5 100 0; 6 220 0",
            cell2d="1 50 50 4 1 2 5 4; 2 140 66 3 2 3 5; 3 180 33 3 3 6 5",
        ),
        "ic": blocks(griddata="STRT; CONSTANT 15"),
        "npf": blocks(griddata="ICELLTYPE; CONSTANT 1; K; INTERNAL; 5 2 9"),
        "chd": listed(period_1="1 1 17"),
    }  # fmt: skip
    second = {
        "disu": blocks(
            dimensions="NODES 3; NJA 9",
            griddata="TOP; INTERNAL; 20 18 16; BOT; INTERNAL; 0 3 5; AREA; CONSTANT 2500",
            connectiondata="IAC; CONSTANT 3; JA; INTERNAL; 1 2 3 2 1 3 3 1 2; IHC; CONSTANT 2;"
            "CL12; INTERNAL; 0 25 30 0 20 35 0 15 40; HWVA; CONSTANT 50",
        ),
        "ic": blocks(griddata="STRT; CONSTANT 15"),
        "npf": blocks(griddata="ICELLTYPE; CONSTANT 1; K; INTERNAL; 4 1 3"),
        "wel": listed(period_1="3 -60"),
        "rch": listed(period_1="2 2e-3"),
        "gnc": blocks(options="", dimensions="NUMGNC 1; NUMALPHAJ 1", gncdata="3 1 2 0.2"),
        "obs": blocks(continuous_fileout_o="far HEAD 3; near HEAD 1"),
    }
    files = {
        "joint": blocks(
            options=f"GNC6 FILEIN ghosts; OBS6 FILEIN seen; {'NEWTON' * newton}",
            dimensions="NEXG 2", exchangedata="1 3 1 1 40 25 50; 1 3 2 2 40 25 50",
        ),
        "ghosts": blocks(
            options="", dimensions="NUMGNC 2; NUMALPHAJ 1", gncdata="1 3 1 1 2 0.3; 1 3 2 0 0 0"
        ),
        "seen": blocks(continuous_fileout_x="across FLOW-JA-FACE 1"),
    }  # fmt: skip
    models = {"a": ("NEWTON" * newton, first), "b": ("NEWTON" * newton, second)}
    return write(folder, "1 1 1", models, "GWF6-GWF6 joint a b", **files)


def pair_readings():
    names = ["far", "near", "across", "a_chd"]
    return geoinv.Observations([0] * 4, 1, name=names, quantity=np.repeat(["head", "flow"], 2))


CASES = {
    "standard": (valley, {}),
    "perched": (valley, {"npf": "VARIABLECV DEWATERED; PERCHED", "sto": "SS_CONFINED_ONLY"}),
    "logarithmic": (valley, {"npf": "VARIABLECV; ALTERNATIVE_CELL_AVERAGING logarithmic"}),
    "kept": (valley, {"npf": "THICKSTRT; ALTERNATIVE_CELL_AVERAGING amt-lmk", "start": "17"}),
    "newton": (valley, {"newton": True, "npf": "ALTERNATIVE_CELL_AVERAGING amt-hmk"}),
    "pair": (pair, {}),
    "newton pair": (pair, {"newton": True}),
}


def case(folder, name):
    make, options = CASES[name]
    return make(folder, **options), (valley_readings if make is valley else pair_readings)()
