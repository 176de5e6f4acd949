"""Small OpenDSS models of each kind of wiring and of control."""

HEAD = """
new circuit.t basekv=12.47 pu=1.02 angle=20 bus1=s mvasc3=200 mvasc1=180
new linecode.c3 nphases=3 r1=0.3 x1=0.6 r0=0.7 x0=1.8 c1=10 c0=5 units=km
new linecode.c4 nphases=4 units=km cmatrix=[0|0 0|0 0 0|0 0 0 0]
~ rmatrix=[0.3|0.05 0.3|0.05 0.05 0.3|0.05 0.05 0.05 0.5] xmatrix=[0.7|0.6 0.7|0.55 0.6 0.7|0.5 0.55 0.6 0.7]
new line.head bus1=s bus2=a linecode=c3 length=4 units=km
"""
BASES = "\nset voltagebases=[12.47 4.16 0.48 0.4 0.24 0.208]\ncalcvoltagebases\n"


def load(bus, kv, kw, more="phases=1"):
    return f"new load.{bus.replace('.', '_')} bus1={bus} {more} kv={kv} kw={kw} pf=0.9\n"


def line(start, end, phases=3, km=1.0, more=""):
    name = f"{start}_{end}".replace(".", "")
    impedance = "r1=0.3 x1=0.6 r0=0.7 x0=1.8 c1=10 c0=5"
    return (
        f"new line.{name} phases={phases} bus1={start} bus2={end} {impedance} length={km} units=km {more}\n"
    )


def transformer(buses, kvs, more="", name="t", phases=3):
    windings = len(kvs.split())
    return (
        f"new transformer.{name} phases={phases} windings={windings} buses=[{buses}] kvs=[{kvs}] "
        f"kvas=[{'500 ' * windings}] xhl=3 xht=3 xlt=2 %noloadloss=0.2 %imag=0.5 {more}\n"
    )


def regulator(name, start, end, control, kv=7.2, more="phases=1"):
    return (
        f"new transformer.{name} {more} buses=[{start} {end}] kvs=[{kv} {kv}] kvas=[5000 5000] xhl=0.1 "
        f"%loadloss=0.01\nnew regcontrol.{name} transformer={name} winding=2 band=2 {control}\n"
    )


def bank(control, start="a", end="b", name="r"):
    return "".join(regulator(f"{name}{n}", f"{start}.{n}", f"{end}.{n}", control) for n in (1, 2, 3))


def capacitor(control, more="kvar=600", monitored="line.b_c"):
    return (
        f"new capacitor.k bus1=c kv=12.47 {more}\nmakebuslist\n"
        f"new capcontrol.k capacitor=k element={monitored} {control}\n"
    )


DELTA_LOADS = load("b", 0.48, 120, "conn=delta") + load("b.1.2", 0.48, 40)
WYE_LOADS = load("b", 0.48, 120, "") + load("b.2", 0.277, 40)
SPLIT_LOADS = load("b.1", 0.12, 12) + load("b.2", 0.12, 4) + load("b.1.2", 0.24, 9)
CENTRE_TAP = transformer("a.1 b.1.0 b.0.2", "7.2 0.12 0.12", phases=1)
FOUR_WIRES = "new line.lv bus1=b.1.2.3.4 bus2=c.1.2.3.4 linecode=c4 length=0.2 units=km\n"
FOUR_WIRE_LOADS = load("c.1.4", 0.23, 20) + load("c.1.2.3.4", 0.4, 15, "")
AUTOTRANSFORMER = (
    "new autotrans.t phases=3 windings=2 buses=[a b] kvs=[12.47 4.16] kvas=[900 900] xhx=4\n"
    + load("b.1", 2.4, 250)
)
PRIMARY_LOAD = load("a.3", 7.2, 300)

WIRINGS = {
    "laterals": line("a.3.1", "b.3.1", 2)
    + line("b.3", "c.3", 1)
    + load("c.3", 7.2, 400)
    + load("b.3.1", 12.47, 300),
    "mesh": line("a", "b")
    + line("s", "b", km=7)
    + load("b.2", 7.2, 900)
    + load("a", 12.47, 900, "conn=delta"),
    "delta-wye": transformer("a b", "12.47 0.48", "conns=[delta wye] taps=[1 1.025]") + WYE_LOADS,
    "wye-delta": transformer("a b", "12.47 0.48", "conns=[wye delta] leadlag=lead") + DELTA_LOADS,
    "floating wye-delta": transformer("a.1.2.3.4 b", "12.47 0.48", "conns=[wye delta]") + DELTA_LOADS,
    "delta-delta": transformer("a b", "12.47 0.48", "conns=[delta delta]")
    + DELTA_LOADS
    + line("b.2.3", "c.2.3", 2, 0.02)
    + load("c.2.3", 0.48, 10),
    "open delta": transformer("a.1 b.1.2", "7.2 0.48", phases=1)
    + transformer("a.2 b.2.3", "7.2 0.48", "kvas=[50 50]", "u", 1)
    + load("b", 0.48, 30, "conn=delta")
    + load("b.1.2.3", 0.48, 10, "phases=2 conn=delta"),
    "corner-earthed": transformer("a b.1.2.0", "12.47 0.48", "conns=[delta delta]")
    + load("b.1.2.0", 0.48, 120, "conn=delta"),
    "high leg": CENTRE_TAP
    + transformer("a.2 b.2.3", "7.2 0.24", name="u", phases=1)
    + SPLIT_LOADS
    + line("b", "c", km=0.02)
    + load("c", 0.24, 20, "conn=delta"),
    "split phase": CENTRE_TAP
    + SPLIT_LOADS
    + line("b.1.2", "c.1.2", 2, 0.02)
    + load("c.1.2", 0.208, 5, "phases=2"),
    "floating winding": transformer("a.1 b.1.2", "7.2 0.24", phases=1) + load("b.1.2", 0.24, 20),
    "four wires": transformer("a b.1.2.3.4", "12.47 0.4", "conns=[delta wye] wdg=2 rneut=2")
    + FOUR_WIRES
    + FOUR_WIRE_LOADS
    + "new reactor.rod phases=1 bus1=c.4 bus2=c.0 r=10 x=0\n",
    "four wires, unearthed": transformer("a b.1.2.3.4", "12.47 0.4", "conns=[delta wye]")
    + FOUR_WIRES
    + FOUR_WIRE_LOADS,
    "neutral from earth": "new line.n phases=2 bus1=a.1.0 bus2=b.1.4 rmatrix=[2|0 2] xmatrix=[1|0 1] "
    "cmatrix=[0|0 0]\n" + load("b.1.4", 7.2, 300),
    "three windings": transformer("a b c", "12.47 0.48 4.16", "conns=[wye wye delta]")
    + WYE_LOADS
    + load("c.1.2", 4.16, 90),
    "autotransformer": AUTOTRANSFORMER,
    "shunts and series": line("a", "b")
    + "new capacitor.y bus1=b kv=12.47 kvar=300 bus2=b.4.4.4\n"
    + "new capacitor.d bus1=b kv=12.47 kvar=600 conn=delta numsteps=2 states=[1 0]\n"
    + "new capacitor.s bus1=b bus2=c kv=1 kvar=900\nnew reactor.s bus1=c bus2=d r=0.1 x=2\n"
    + "new reactor.y bus1=d kv=12.47 kvar=200\n"
    + load("d.1", 7.2, 500),
    "open conductor": line("a", "b")
    + line("b", "c")
    + load("c.1", 7.2, 400)
    + load("c.3", 7.2, 100)
    + "open line.a_b 1 2\n",
    "open switch": PRIMARY_LOAD
    + line("a", "d")
    + transformer("d b", "12.47 0.48", "conns=[delta wye]")
    + WYE_LOADS
    + "open line.a_d 2\n",
    "two sources": line("a", "b")
    + "new vsource.two bus1=b basekv=12.47 pu=1.01 angle=17 mvasc3=100 mvasc1=90\n"
    + PRIMARY_LOAD,
    "generators": line("a", "b")
    + PRIMARY_LOAD
    + "new generator.g bus1=b kv=12.47 kw=600 pf=0.95 conn=delta\n"
    + "new pvsystem.g bus1=b.2 phases=1 kv=7.2 kva=300 pmpp=250\n",
    "held taps": bank("vreg=124")
    + load("b.1", 7.2, 800)
    + "edit transformer.r1 taps=[1 1.0375]\nset controlmode=off\n",
}

TAIL = line("b", "c", km=3) + load("c", 12.47, 2400, "") + load("c.2", 7.2, 150)
DELTA_TAIL = line("b", "c", km=3) + load("c", 12.47, 2400, "conn=delta") + load("c.2.3", 12.47, 500)
UNREGULATED = line("a", "b") + TAIL
EXPORT = "new generator.g bus1=c kv=12.47 kw=2000 pf=1\n"
GANGED = {"kv": 12.47, "more": "phases=3"}
IN_DELTA = {"kv": 12.47, "more": "phases=1 conns=[delta delta]"}

CONTROLS = {
    "compensated": bank("vreg=121 ctprim=200 r=3 x=6") + TAIL,
    "by impedance": bank("vreg=121 ctprim=200 ldc_z=6") + TAIL,
    "ganged, phase 2": regulator("r", "a", "b", "vreg=123 ptphase=2 r=2 x=2", **GANGED) + TAIL,
    "ganged, lowest": regulator("r", "a", "b", "vreg=123 ptphase=min r=4 x=2", **GANGED) + TAIL,
    "ganged, highest": regulator("r", "a", "b", "vreg=124 ptphase=max", **GANGED) + TAIL,
    "remote": TAIL + regulator("r", "a", "b", "vreg=122 bus=c.2 ptratio=50 remoteptratio=60", **GANGED),
    "limited": bank("vreg=117 vlimit=116.6") + TAIL,
    "tap on the primary": regulator("r", "a", "b", "vreg=124 tapwinding=1", **GANGED) + TAIL,
    "uneven range": bank("vreg=124")
    + "edit transformer.r1 wdg=2 mintap=0.95 maxtap=1.15 numtaps=16\n"
    + TAIL,
    "at its last tap": bank("vreg=139") + TAIL,
    "earthed by a reactance": regulator("r", "a", "b.1.2.3.4", "vreg=125", **GANGED)
    + "edit transformer.r wdg=2 rneut=0.5 xneut=1\n"
    + TAIL,
    "delta winding": regulator("r", "a", "b", "vreg=124 ptratio=103.92 r=2 x=4", **GANGED)
    + "edit transformer.r conns=[wye delta] leadlag=lead\n"
    + DELTA_TAIL,
    "open delta": regulator("r1", "a.1.2", "b.1.2", "vreg=123 ptratio=103.92 r=-0.2 x=3", **IN_DELTA)
    + regulator("r3", "a.3.2", "b.3.2", "vreg=123 ptratio=103.92 r=3 x=2", **IN_DELTA)
    + line("a.2", "b.2", 1, 0.01)
    + TAIL,
    "in cascade": bank("vreg=125 delay=30", end="m")
    + line("m", "n", km=3)
    + bank("vreg=124 delay=10", start="n", name="q")
    + TAIL,
    "autotransformer": AUTOTRANSFORMER
    + "new regcontrol.t transformer=t winding=2 tapwinding=1 ptratio=20 vreg=116 band=1 r=9 x=6\n",
    "on a loop": bank("vreg=123") + TAIL + line("s", "c", km=20),
    "cogen": bank("vreg=124 r=2 cogen=yes revvreg=119 revband=2 revr=4 revthreshold=50") + TAIL + EXPORT,
    "neutral in reverse": bank("vreg=126 reversible=yes revneutral=yes revthreshold=50") + TAIL + EXPORT,
    "reversing": bank("vreg=124 reversible=yes revvreg=118 revband=2 revthreshold=50") + TAIL + EXPORT,
    "by current": UNREGULATED + capacitor("type=current ctratio=10 on=14 off=11 ctphase=2"),
    "by mean current": UNREGULATED + capacitor("type=current ctratio=1 on=120 off=90 ctphase=avg"),
    "by voltage": UNREGULATED + capacitor("type=voltage terminal=2 on=116 off=119.5 ptphase=min"),
    "by voltage, in delta": UNREGULATED
    + capacitor("type=voltage terminal=2 ptratio=103.92 on=118 off=121 ptphase=3", "kvar=600 conn=delta"),
    "by kvar, in steps": UNREGULATED + capacitor("type=kvar on=300 off=-200", "kvar=1200 numsteps=3"),
    "by power factor": UNREGULATED + capacitor("type=pf on=0.97 off=-0.99", "kvar=1200 numsteps=2"),
    "overridden": UNREGULATED
    + capacitor("type=kvar on=5000 off=-5000 voltoverride=yes vbus=c vmin=117 vmax=120.5 ptphase=avg"),
    "floating star": UNREGULATED + capacitor("type=kvar on=500 off=-50", "kvar=600 bus2=c.4.4.4"),
    "both kinds": bank("vreg=121 r=3 x=6") + TAIL + capacitor("type=kvar on=500 off=-50 delay=5"),
}


def write(folder, text):
    path = folder / "model.dss"
    path.write_text(HEAD + text + BASES)
    return path
