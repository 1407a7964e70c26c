"""Small PSS/E RAW files. Unless a test says otherwise, a plant feeds a town of 150 MW over a line of 100 MVA."""

SECTIONS = {
    30: "bus load generator branch transformer area dc vsc switched table multi_dc multi_line zone transfer owner "
    "facts",
    31: "bus load shunt generator branch transformer area dc vsc table multi_dc multi_line zone transfer owner facts "
    "switched",
}
SECTIONS[32] = SECTIONS[31] + " gne"
SECTIONS[33] = SECTIONS[32] + " induction"
SECTIONS[34] = SECTIONS[35] = f"system {SECTIONS[33].replace('branch', 'branch switch')} substation"

PLANT, TOWN, MILL = "1,'PLANT',230,3", "2,'TOWN',230,1", "3,'MILL',230,1"
THREE_WINDINGS = "1,2,3,'1',1,1,1,0,0,2,'MAIN',{status}\n0,0.1,100,0,0.2,100,0,0.3,100\n1,0,0,200\n1,0,0,80\n1,0,0,30"
TWO_TERMINAL = "'LINK',{mode},10,{setting},400\n1,2,25,5,0.5,8,230,0.7\n2,2,25,15,0.5,8,230,0.7"
VSC = "'SEA',1,2\n1,1,1,300,1,500,1,0,{size},0,1,60,-60\n2,2,1,{set_mw},1,500,1,0,{size},0,1,60,-60"


def line(start, end, circuit="1", x_pu=0.1, mva=100, status=1, version=33):
    ratings = f"'',{mva}" + ",0" * 11 if version >= 34 else f"{mva},0,0"
    return f"{start},{end},'{circuit}',0,{x_pu},0,{ratings},0,0,0,0,{status}"


def machine(bus, max_mw=500, min_mw=0, p_mw=0, more="", version=33):
    return f"{bus},'1',{p_mw},0,300,-300,1,0,{'0,' if version == 35 else ''}100,0,1,0,0,1,1,100,{max_mw},{min_mw}{more}"


def load(bus, mw, mvar=0, more=""):
    return f"{bus},'1',1,1,1,{mw},{mvar}{more}"


def raw_text(version=33, header=None, **sections):
    usual = {
        "bus": [PLANT, TOWN],
        "load": [load(2, 150)],
        "generator": [machine(1, version=version)],
        "branch": [line(1, 2, version=version)],
    }
    assert set(sections) <= set(SECTIONS[version].split())
    rows = [row for name in SECTIONS[version].split() for row in (*(usual | sections).get(name, ()), f"0 / {name}")]
    return "\n".join([header or f"0, 100.0, {version}, 0, 0, 50.0", "An invented grid", "", *rows, "Q", ""])


def raw_file(folder, version=33, header=None, **sections):
    (folder / "grid.raw").write_text(raw_text(version, header, **sections))
    return "grid.raw"
