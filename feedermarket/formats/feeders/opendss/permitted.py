"""What of a script may reach OpenDSS. Anything that is not listed here does not."""


def _words(text: str) -> frozenset[str]:
    return frozenset(text.split())


# Commands, beside those that define elements, set options, solve and clear.

BARE_COMMANDS = _words("calcvoltagebases makebuslist reprocessbuses allocateloads setloadandgenkv makeposseq")
POSITIONAL_COMMANDS = {"enable": 1, "disable": 1, "reduce": 1, "setkvbase": 2, "open": 3, "close": 3}
"""With the number of values that each reads, by their order."""
EDITING_COMMANDS = {
    "reconductor": ("line", ("line1", "line2", "linecode", "geometry", "editstring", "nphases")),
    "remove": ("load", ("elementname", "keepload", "editstring")),
}
"""With the class whose properties its `editstring` holds, and its parameters."""

OPTIONS = _words(
    "voltagebases loadmult genmult basefrequency defaultbasefrequency earthmodel longlinecorrection cktmodel "
    "controlmode algorithm allocationfactors cfactors numallociterations allowduplicates normvminpu "
    "normvmaxpu keeplist keepload reduceoption zmag"
)
DISPLAY_OPTIONS = _words(
    "capmarkercode capmarkersize casename concatenatereports daisysize demandinterval diverbose "
    "dssvisualizationtool editor eventlogdefault fusemarkercode fusemarkersize log markcapacitors markercode "
    "markfuses markpvsystems markreclosers markregulators markrelays markstorage markswitches "
    "marktransformers nodewidth overloadreport pvmarkercode pvmarkersize querylog reclosermarkercode "
    "reclosermarkersize recorder registryupdate regmarkercode regmarkersize relaymarkercode relaymarkersize "
    "sampleenergymeters showexport showreports storemarkercode storemarkersize switchmarkercode tracecontrol "
    "transmarkercode transmarkersize voltexceptionreport"
)
"""These concern only plots, logs and reports, so they are left out without a note."""
ITERATION_OPTIONS = _words("maxiterations maxcontroliter")
"""So are these, since every solve gets generous limits of its own."""

SKIPPED_CLASSES = _words("monitor fault dynamicexp")
SHAPES = _words("loadshape tshape priceshape growthshape spectrum")
SWITCHES = _words("swtcontrol fuse recloser relay")
"""Their `action` opens or closes. That of other classes saves files."""

# Properties that are withheld.

LIBRARIES = _words("usermodel userdata shaftmodel shaftdata dynadll dynadata")
NEEDLESS = _words("debugtrace memorymapping dynamiceq dynout subname")
"""These do not change a snapshot."""

# Properties, and the options above, by the kind of their value.

MAX_NODES = 50
"""OpenDSS puts the nodes of a terminal into a buffer of this size, unchecked."""
_MAX_PHASES = MAX_NODES - 1
"""One node may be a neutral."""
MAX_COUNT = {
    "phases": _MAX_PHASES,
    "nphases": _MAX_PHASES,
    "nconds": _MAX_PHASES,
    "ndc": _MAX_PHASES,
    "windings": 20,
    "shots": 100,
    "numsteps": 1000,
    "seasons": 1000,
    "numharm": 10_000,
    "npts": 10**7,
    "column": 100_000,
    "numallociterations": 1000,
}
"""OpenDSS takes memory for these at once, or loops as often."""
FILES = _words("csvfile sngfile dblfile pqcsvfile")
BUSES = _words("bus bus1 bus2 buses bush busnh busnx busx vbus")
ARRAYS = _words(
    "%mag angle c_array cuf currents derlist elementlist genlist h harm harmonic hour keeplist kvar kvars "
    "kvs kws localcontrollist localcontrolweights mask monbus monbusesvbase mult option peakcurrent pmult "
    "points price pvsystemlist pvsystemweights qmult r ratings recloseintervals seasontargets "
    "seasontargetslow states storagelist storageweights t_array temp upfclist voltagebases weights x xarray "
    "xl xscarray yarray year zipv zonelist"
)
"""These may be read from a file, as in `mult=(file=day.csv column=2)`."""
PLAIN = _words(
    "%charge %cutin %cutout %discharge %effcharge %effdischarge %error %fuel %idlingkvar %idlingkw %imag "
    "%kwband %kwbandlow %kwrated %loadloss %mean %noloadloss %pminkvarmax %pminnovars %pmpp %r %r1 %r2 "
    "%ratecharge %ratekw %reserve %rs %seriesrl %stddev %stored %x 3phaselosses 46%pickup 46baseamps 46isqt "
    "47%pickup activepchangetolerance allocationfactor amplimit amplimitgain amps argrahiv argralowv "
    "avgwindowlen b0 b1 balanced band bank basefreq basekv basemva bp1 bp2 breakertime c c0 c1 caidi "
    "capacitor capradius cfactor chargetrigger class clear climit cmatrix cncable cncables cogen combimode "
    "cond conn conns controlmode controlmodel controlsignal core ctphase ctprim ctratio custinterrupts "
    "cvrcurve cvrvars cvrwatts d d0 daily dbvmax dbvmin deadtime delay delayoff deltadirection "
    "deltap_factor deltaq_factor diacable diains diam diashield diastrand dischargetrigger dispfactor "
    "dispmode dispvalue distreverse doc_delayinner doc_p1blocking doc_phasecurveinner doc_phasetripinner "
    "doc_tdphaseinner doc_tiltanglehigh doc_tiltanglelow doc_tripsettinghigh doc_tripsettinglow "
    "doc_tripsettingmag duty dutystart dynreacavgwindowlen earthmodel ee effcurve element emergamps "
    "emerghkva en enabled epsr eventlog faultrate filter flrise forceon frequency fsample fuelkwh fusecurve "
    "geometry gmrac gmrstrand gmrunits groundcurve grounddelayed groundfast groundinst groundtrip growth "
    "hsrise hysteresis_offset iacmax idcmax imaxpu inhibittime inslayer int_duration int_rate interpolation "
    "interval inversetime irmstau irradiance isc1 isc3 k kp kron kv kva kvac kvaemerg kvanormal kvarlimit "
    "kvarmax kvarmaxabs kvas kvbase kvdc kvll1 kvll2 kw kwactual kwband kwbandlow kwh kwhactual kwhdays "
    "kwhrated kwhstored kwhtotal kwlimit kwneed kwrated kwtarget kwtargetlow kwthreshold kwtotal lat1 lat2 "
    "lcurve ldc_z leadlag length like limitcurrent linecode linelosses linetype lmh localonly lock lon1 "
    "lon2 losscurve losses lpftau m m0 maxkvar maxslip maxtap maxtapchange mean mground minkvar mintap "
    "minterval mmax mmin mode modecharge modedischarge model monitoredobj monitoredterm monphase "
    "monvoltagecalc mphase mva mvasc1 mvasc3 n neutral normal normamps normhkva numcust numfast numtaps "
    "offsetting onsetting overtrip overvoltcurve p-tcurve pacref parallel pbase pctminkvar pctperm pf "
    "pfpriority phasecurve phasedelayed phasefast phaseinst phasetrip phasevoltagereport pitol pmax pmpp "
    "ppct ppm_antifloat prated preferq ptphase ptratio pu purr purs puxharm puxm puxr puxs puz0 puz1 puz2 "
    "puzideal pvfactor qacref qbase qbias qmax qmaxlag qmaxlead r0 r1 r2 rac radius radunits ratedcurrent "
    "rateofchangemode rcurve rdc rdcohms reduce refkv refkv2 refreactivepower refuel relweight "
    "remoteptratio repair reset resetlevel rev_z revband revdelay reversible revneutral revr revthreshold "
    "revvreg revx rg rho risefalllimit rmatrix rmsmode rneut rp rstrand runits safemode safevoltage saidi "
    "saifi saifikw scantype seqlosses sequence sinterval slip slipoption slope spacing spectrum state "
    "status stddev sub switch switchedobj switchedterm tap tapdelay tapelap tapelayer tapnum taps "
    "tapwinding tdaily tdgrdelayed tdgrfast tdground tdn tdphase tdphdelayed tdphfast tduty temperature "
    "terminal tflat thermal timechargetrig timechargetrigger timedischargetrigger tol1 transformer "
    "tresponse tscable tscables tup tyearly type undertrip undervoltcurve units useactual usefuel vacref "
    "varchangetolerance varcurve varfollowinverter variable vbaselosses vdcref vhlimit vlimit vllimit "
    "vlowpu vmax vmaxpu vmin vminemerg vminnorm vminpu voltage_curvex_ref voltagechangetolerance "
    "voltoverride volts voltwatt_curve voltwattch_curve voltwattyaxis vpqmax vpu vrated vreg vregmax "
    "vregmin vregtau vrmstau vscmode vsetpoint vv_refreactivepower vvc_curve1 wattpf_curve wattpriority "
    "wattvar_curve wdg wdgcurrents weight winding wire wires x0 x0r0 x1 x12 x13 x1r1 x23 xac xd xdp xdpp "
    "xfkva xfmrcode xfmrlosses xg xhl xht xhx xlt xmatrix xneut xrconst xrdp xrharm xs xscale xshift xxt y "
    "yearly yscale yshift z z0 z0ang z0mag z1 z1ang z1mag z2"
)
"""Numbers, keywords and the names of other elements."""

PROPERTIES = frozenset(MAX_COUNT) | FILES | BUSES | ARRAYS | PLAIN
