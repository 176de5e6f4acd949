"""What is done with each class, property, command and option of OpenDSS, and the forms that values may take.

The table is also the guard: a name reaches the engine only if a row names it, and does not withhold it.
"""

import re
from dataclasses import dataclass
from functools import partial

from feedermarket.formats.feeders.fields import ANY, WHOLE, FieldRule, FieldTable, Use

COMMAND, OPTION = "Command", "Set"


@dataclass(frozen=True)
class DssRule(FieldRule):
    withheld: bool = False
    """Whether the engine never gets it. What is only noted still counts in OpenDSS's own solution."""
    unless: str = ""
    """The values with which nothing is lost, so that no note is needed."""

    def loses_nothing(self, value: str) -> bool:
        if self.use is not Use.NOTED:
            return self.use is not Use.REFUSED
        value = re.sub(r"\.0*$", "", value.strip().lower())
        return value in ("none", *self.unless.split())


def _rule(use: Use, elements: str, fields: str, text: str, **more: str | bool) -> DssRule:
    return DssRule(elements, fields, use, text, **more)  # type: ignore[arg-type]


_used, _noted = partial(_rule, Use.USED), partial(_rule, Use.NOTED)
_refused, _idle = partial(_rule, Use.REFUSED, withheld=True), partial(_rule, Use.NO_EFFECT)
_turbine = partial(_used, "WindGen", withheld=True)

_NO = "no n false f"
_CONDUCTORS = "WireData CNData TSData"
_LINES = f"Line LineCode LineGeometry {_CONDUCTORS}"
_TRANSFORMERS = "Transformer AutoTrans XfmrCode"
_INVERTERS = "PVSystem Storage"
_PROTECTION = "Fuse Recloser Relay"
_DISPATCHERS = "InvControl ExpControl StorageController ESPVLControl UPFCControl"
_OTHER_DEVICES = "IndMach012 Isource VCCS VSConverter UPFC"
_GEOMAGNETIC = "GICLine GICTransformer GICsource"
_CURVES = "XYcurve TCC_Curve TShape GrowthShape PriceShape Spectrum"
_ADMITTANCE = "in the admittance that OpenDSS works out"
_OWN_SOLUTION = "in OpenDSS's own solution at nominal load"
_CONSTANT_POWER = "a device's power does not depend on its voltage here"
_VAR_RULES = "WattPriority PFPriority %PMinNoVars %PMinkvarMax"
_FIXED_RANGE = "an inverter's reactive range does not depend on its output"
_MARKET_DISPATCHES = "the market decides when a generator runs and a battery charges"

_NETWORK = (
    _used(
        f"Vsource {_LINES} LineSpacing {_TRANSFORMERS} Reactor Capacitor RegControl CapControl SwtControl",
        WHOLE,
        "the network and its controls",
    ),
    _used(ANY, "Like Enabled BaseFreq", "as in OpenDSS"),
    _used(
        "Vsource",
        "Bus1 Bus2 Phases BasekV pu Angle Frequency Sequence MVASC3 MVASC1 X1R1 X0R0 Isc3 Isc1 R1 X1 R0 X0 "
        "Z1 Z0 Z2 puZ1 puZ0 puZ2 BaseMVA Model puZIdeal",
        "a voltage and its angle, behind an impedance",
    ),
    _noted("Vsource", "Yearly Daily Duty", "a source keeps one voltage all day"),
    _used(
        f"{_LINES} LineSpacing",
        "Bus1 Bus2 Phases NPhases NConds Length Units Switch LineCode Geometry Spacing R1 X1 R0 X0 C1 C0 B1 "
        "B0 RMatrix XMatrix CMatrix Rg Xg rho EarthModel Kron Neutral Reduce Cond X H Wire Wires CNCable "
        "CNCables TSCable TSCables RDC RAC RUnits GMRAC GMRUnits Radius RadUnits Diam CapRadius k DiaStrand "
        "GMRStrand RStrand EpsR InsLayer DiaIns DiaCable DiaShield TapeLayer TapeLap",
        _ADMITTANCE,
    ),
    _used(
        _TRANSFORMERS,
        "Phases Windings Wdg Bus Buses Conn Conns kV kVs kVA kVAs Tap Taps MaxTap MinTap NumTaps %R %Rs "
        "RNeut XNeut XHL XHT XLT XHX XXT X12 X13 X23 XSCArray %LoadLoss %NoLoadLoss %IMag ppm_Antifloat "
        "XRConst LeadLag",
        _ADMITTANCE,
    ),
    _used("Transformer", "XfmrCode", _ADMITTANCE),
    _refused(
        "AutoTrans", "XfmrCode", "this OpenDSS has no codes for it", fix="state its windings on the element"
    ),
    _used(
        "Capacitor Reactor",
        "Bus1 Bus2 Phases kvar kV Conn CMatrix Cuf R XL Harm NumSteps States RMatrix XMatrix Parallel X Rp "
        "Z1 Z2 Z0 Z RCurve LCurve LmH",
        _ADMITTANCE,
    ),
    _used(_LINES, "NormAmps", "a [rating](opendss.md#ratings)"),
    _used(_TRANSFORMERS, "NormHkVA", "a [rating](opendss.md#ratings)"),
    _noted(
        "Transformer AutoTrans Capacitor Reactor GICTransformer",
        "NormAmps",
        "only a line's NormAmps and a transformer's NormHkVA are ratings",
    ),
    _noted(ANY, "EmergAmps EmergHkVA Ratings", "only normal ratings are held, in every season"),
    _used(
        "RegControl",
        "Transformer Winding TapWinding VReg Band PTRatio CTPrim R X LDC_Z Bus RemotePTRatio PTPhase Delay "
        "MaxTapChange TapNum Reset",
        "a [regulator](unbalanced.md#controls)",
    ),
    _used(
        "RegControl",
        "RevVReg RevBand RevR RevX Rev_Z RevThreshold",
        "in an unbalanced run, by a regulator that reverses",
    ),
    _noted(
        "RegControl",
        "Reversible Cogen RevNeutral VLimit",
        "a balanced run's regulators neither reverse nor limit their own voltage; an unbalanced run's do",
        unless=f"{_NO} 0",
    ),
    _used(
        "CapControl",
        "Element Terminal Capacitor Type PTRatio CTRatio OnSetting OffSetting Delay DelayOff VoltOverride "
        "VMax VMin CTPhase PTPhase VBus pctMinkvar Reset",
        "a [switched capacitor](unbalanced.md#controls). One that cannot act gets a note",
    ),
    _noted("CapControl", "ControlSignal", "a capacitor follows no signal here"),
    _idle("RegControl CapControl", "TapDelay RevDelay InverseTime DeadTime", "controls rest in each slot"),
    _used(
        f"SwtControl {_PROTECTION}",
        "SwitchedObj SwitchedTerm Action Normal State Lock Delay Reset",
        "a switch stays as it is in OpenDSS's own solution",
    ),
    _noted(_PROTECTION, WHOLE, "its switch stays as in OpenDSS's own solution, and never trips in a run"),
    _used(
        _PROTECTION,
        "MonitoredObj MonitoredTerm FuseCurve RatedCurrent NumFast PhaseFast PhaseDelayed GroundFast "
        "GroundDelayed PhaseTrip GroundTrip PhaseInst GroundInst Shots RecloseIntervals TDPhFast TDGrFast "
        "TDPhDelayed TDGrDelayed Type PhaseCurve GroundCurve TDPhase TDGround OvervoltCurve UndervoltCurve "
        "kVBase 47%Pickup 46BaseAmps 46%Pickup 46isqt Variable Overtrip Undertrip BreakerTime Z1Mag Z1Ang "
        "Z0Mag Z0Ang MPhase MGround DistReverse DOC_TiltAngleLow DOC_TiltAngleHigh DOC_TripSettingLow "
        "DOC_TripSettingHigh DOC_TripSettingMag DOC_DelayInner DOC_PhaseCurveInner DOC_PhaseTripInner "
        "DOC_TDPhaseInner DOC_P1Blocking",
        _OWN_SOLUTION,
    ),
    _noted("Fault", WHOLE, "no fault is applied", withheld=True),
    _noted(_GEOMAGNETIC, WHOLE, "geomagnetic elements are left out of the feeder"),
    _used(
        _GEOMAGNETIC,
        "Bus1 Bus2 BusH BusNH BusX BusNX Phases Type Volts Angle Frequency R X C R1 R2 %R1 %R2 EN EE Lat1 "
        "Lon1 Lat2 Lon2 kVLL1 kVLL2 MVA VarCurve K",
        _OWN_SOLUTION,
    ),
)

_DEVICES = (
    _used("Load", WHOLE, "load, at constant power"),
    _used("Generator", WHOLE, "a conventional generator, whatever its name: the class states no fuel"),
    _used("PVSystem", WHOLE, "a solar generator"),
    _used("Storage", WHOLE, "a battery"),
    _used(f"Load Generator {_INVERTERS}", "Bus1 Phases Conn kV", "where it is connected"),
    _used("Load", "kW kvar PF kVA XfkVA AllocationFactor kWh kWhDays CFactor", "its nominal power"),
    _used("Load Generator PVSystem", "Yearly Daily Duty", "its [profile](opendss.md#load-shapes)"),
    _used("Load Generator", "Status", "whether its shape and the file's multiplier apply"),
    _noted(f"Load {_INVERTERS}", "Model", _CONSTANT_POWER, unless="1"),
    _noted("Generator", "Model", _CONSTANT_POWER, unless="1 3 4"),
    _noted(
        f"Load Generator {_INVERTERS}",
        "VMinpu VMaxpu VLowpu ZIPV CVRWatts CVRVars CVRCurve",
        _CONSTANT_POWER,
    ),
    _noted(
        f"Generator {_INVERTERS}",
        "Balanced LimitCurrent",
        "a device shares its power equally among its phases, at any current",
        unless=_NO,
    ),
    _noted("Load", "RNeut XNeut", "only a Reactor or a Line earths a device's star point", unless="-1"),
    _noted("Generator", "RNeut XNeut", "OpenDSS has dropped it", withheld=True),
    _noted("Load", "VMinNorm VMinEmerg", "voltage limits are the circuit's or the scenario's", unless="0"),
    _noted("Load", "Growth", "loads are those of year 0"),
    _used(
        "Generator",
        "kW kvar PF Maxkvar Minkvar Vpu PVFactor",
        "its output at nominal load, and its [limits](opendss.md#generators-and-batteries)",
    ),
    _noted("Generator", "kVA MVA", "a Generator's limits are its kW and its kvar"),
    _noted("Generator", "UseFuel", "fuel never runs out", unless=_NO),
    _idle("Generator", "FuelkWh %Fuel %Reserve Refuel", "without `UseFuel`"),
    _noted("Generator", "DispMode DispValue ForceOn", _MARKET_DISPATCHES, unless=f"{_NO} default 0"),
    _used(
        "PVSystem",
        "Pmpp %Pmpp kVA Irradiance Temperature P-TCurve EffCurve %CutIn %CutOut PF kvar kvarMax kvarMaxAbs",
        "its output at nominal load, its [limits](opendss.md#generators-and-batteries), and its profile",
    ),
    _used("PVSystem", "pctPmpp", "the old name of `%Pmpp`"),
    _used(_INVERTERS, "kvarLimit", "the old name of `kvarMax`"),
    _used("PVSystem", "TYearly TDaily TDuty", "the panels' temperature in its profile"),
    _noted("Generator PVSystem", "DutyStart", "every shape starts at midnight", unless="0"),
    _used("PVSystem", _VAR_RULES, "the kW that its kvar leave, at nominal load and in its profile"),
    _noted("Storage", _VAR_RULES, _FIXED_RANGE, unless=f"{_NO} 0"),
    _noted(_INVERTERS, "VarFollowInverter", _FIXED_RANGE, unless=f"{_NO} 0"),
    _noted(_INVERTERS, "ControlMode", "no inverter forms a grid", unless="gfl"),
    _used(
        "Storage",
        "kWRated %kWRated kVA kWhRated kWhStored %Stored %Reserve %EffCharge %EffDischarge",
        "its [power, energy and efficiency](opendss.md#generators-and-batteries)",
    ),
    _noted(
        "Storage",
        "kW State %Discharge %Charge DispMode DischargeTrigger ChargeTrigger TimeChargeTrig "
        "Yearly Daily Duty",
        _MARKET_DISPATCHES,
        unless="idling default external",
    ),
    _noted(
        "Storage", "kvar kvarMax kvarMaxAbs", "a battery of the file trades no reactive power", unless="0"
    ),
    _noted("Storage", "PF", "a battery of the file trades no reactive power", unless="1"),
    _noted(
        "Storage",
        "%IdlingkW EffCurve %CutIn %CutOut",
        "a battery loses only a fixed share of what passes through it",
        unless="0",
    ),
    _noted(
        _DISPATCHERS,
        WHOLE,
        "it acts only in OpenDSS's own solution at nominal load, and in a run the market dispatches",
    ),
    _used(
        _DISPATCHERS,
        "Element Terminal Type DERList PVSystemList ElementList UPFCList LocalControlList "
        "StorageList Weights LocalControlWeights PVSystemWeights StorageWeights Mode CombiMode ControlModel "
        "VVC_Curve1 VoltWatt_Curve VoltWattCH_Curve WattPF_Curve WattVar_Curve Hysteresis_Offset "
        "Voltage_CurveX_Ref AvgWindowLen DbVMin DbVMax ArGraLowV ArGraHiV DynReacAvgWindowLen DeltaQ_Factor "
        "DeltaP_Factor VoltageChangeTolerance VarChangeTolerance ActivePChangeTolerance VoltWattYAxis "
        "RateOfChangeMode LPFTau RiseFallLimit RefReactivePower MonVoltageCalc MonBus MonBusesVBase "
        "VSetPoint VReg Slope VRegTau QBias VRegMin VRegMax QMaxLead QMaxLag PreferQ TResponse "
        "kWBand kvarLimit MonPhase kWTarget kWTargetLow %kWBand %kWBandLow kWBandLow ModeDischarge "
        "ModeCharge TimeDischargeTrigger TimeChargeTrigger %RatekW %RateCharge %Reserve Yearly Daily Duty "
        "InhibitTime TUp TFlat TDn kWThreshold DispFactor ResetLevel SeasonTargets SeasonTargetsLow",
        _OWN_SOLUTION,
    ),
    _noted(
        "InvControl StorageController ESPVLControl Storage",
        "VV_RefReactivePower PFTarget %PFBand %Ratekvar VarDispatch Forecast %Idlingkvar",
        "OpenDSS has dropped it",
        withheld=True,
    ),
    _noted(_OTHER_DEVICES, WHOLE, "it only counts as a constant load, at its power in OpenDSS's solution"),
    _used(
        _OTHER_DEVICES,
        "Bus1 Bus2 Phases Conn kV kW PF kVA H D puRs puXs puRr puXr puXm Slip MaxSlip SlipOption Amps Angle "
        "Frequency Sequence PRated VRated Ppct BP1 BP2 Filter FSample RMSMode IMaxpu VRMSTau IRMSTau kVAC "
        "kVDC NDC RAC XAC M0 d0 MMin MMax IACMax IDCMax VACRef PACRef QACRef VDCRef VSCMode RefkV refkV2 Xs "
        "Tol1 Mode VpqMax LossCurve VHLimit VLLimit CLimit kvarLimit Element",
        _OWN_SOLUTION,
    ),
    _noted("IndMach012 Isource", "Yearly Daily Duty", "only loads, Generators and PVSystems follow shapes"),
    # It would overwrite each Generator's kW, which is its size.
    _noted("GenDispatcher", WHOLE, _MARKET_DISPATCHES, withheld=True),
    _turbine(WHOLE, "a [wind generator](opendss.md#generators-and-batteries)"),
    _turbine("Bus1 Phases Conn kV", "where it is connected"),
    _turbine(
        "kW kVA MVA PF kvar QMode VWind VCutIn VCutOut Cp pd Rad PLoss Yearly Daily Duty",
        "its rating, its power factor, and its output at the wind speed `VWind` or at those of its shape",
    ),
    _noted("WindGen", "Model VMinpu VMaxpu VV_Curve", _CONSTANT_POWER, withheld=True, unless="1"),
    _noted("WindGen", "DutyStart", "every shape starts at midnight", withheld=True, unless="0"),
    _idle(
        "WindGen",
        "RThev XThev VSS PSS QSS SimMechFlg APCFlg QFlg delt0 N_WTG Ag Lamda P",
        "dynamics, and the rotor's slip",
        withheld=True,
    ),
    _refused(
        "Generic5",
        WHOLE,
        "this OpenDSS has no such class",
        fix="write it as a Generator, to which a scenario can give the kind wind or pv",
    ),
    _noted("FMonitor", WHOLE, "this OpenDSS has no such class", withheld=True),
    _noted(
        ANY,
        "UserModel UserData ShaftModel ShaftData DynaDLL DynaData",
        "no user-written model is loaded",
        withheld=True,
    ),
)

_DATA = (
    _used(f"LoadShape {_CURVES}", WHOLE, "where a property that is used names it"),
    _used(
        f"LoadShape {_CURVES}",
        "NPts Interval SInterval MInterval Hour Mult PMult QMult UseActual PMax QMax PBase QBase "
        "Interpolation CSVFile PQCSVFile SngFile DblFile Points XArray YArray X Y XShift YShift XScale "
        "YScale C_Array T_Array Temp Year Price NumHarm Harmonic %Mag Angle",
        "its values",
    ),
    _used("LoadShape", "Action", "only `Normalize`. The other actions write files"),
    _used("EnergyMeter Sensor", WHOLE, "by `AllocateLoads`, `Reduce`, `Reconductor` and `Remove`"),
    _used(
        "EnergyMeter Sensor",
        "Element Terminal Option PeakCurrent ZoneList kVBase Clear kVs Currents kWs kvars Conn "
        "DeltaDirection %Error Weight",
        "its zone and its measurements",
    ),
    _noted("EnergyMeter", "kVANormal kVAEmerg", "a meter's limit is no rating", unless="0"),
    _idle("Monitor DynamicExp", WHOLE, "it only records, or is for dynamics", withheld=True),
    _idle("TShape PriceShape EnergyMeter Sensor", "Action", "it writes files or resets", withheld=True),
    _idle(ANY, "DebugTrace MemoryMapping SubName DynamicEq DynOut", "files and dynamics", withheld=True),
    _idle(
        ANY,
        "Spectrum ScanType %SeriesRL puXHarm XRHarm Xd Xdp Xdpp XRdp H D %R %X kVDC Kp PITol SafeVoltage "
        "AmpLimit AmpLimitGain Core RDCOhms Thermal n m FLRise",
        "harmonics, dynamics, direct current and heating",
    ),
    _idle(_TRANSFORMERS, "HSRise", "heating", withheld=True),
    _idle(
        ANY,
        "FaultRate pctPerm Repair NumCust RelWeight Int_Rate Int_Duration Mean StdDev %Mean %StdDev",
        "reliability and Monte Carlo studies",
    ),
    _idle(
        ANY,
        "Class LineType Bank Sub Seasons EventLog LocalOnly Mask Losses LineLosses XfmrLosses SeqLosses "
        "3PhaseLosses VBaseLosses PhaseVoltageReport",
        "labels, counts and reports",
    ),
    _idle(
        ANY,
        "WdgCurrents SafeMode kWhTotal kWTotal kWhActual kWActual kWNeed SAIFI SAIFIkW SAIDI CAIDI "
        "CustInterrupts",
        "results, which a saved model may hold",
        withheld=True,
    ),
)

_SCRIPT = (
    _used(
        COMMAND,
        "New Edit More M ~ BatchEdit Select Enable Disable Open Close Reconductor Remove Reduce Clear "
        "ClearAll Compile Redirect CD Var Set Solve SolveAll CalcVoltageBases SetkVBase SetLoadAndGenkV "
        "MakeBusList ReprocessBuses AllocateLoads BusCoords LatLongCoords SetBusXY",
        "as in OpenDSS, but every `Solve` is a snapshot",
    ),
    _used(COMMAND, "MakePosSeq", "a [positive-sequence model](opendss.md#frequency-and-sequence)"),
    _noted(
        COMMAND,
        "Estimate Capacity Next Reset Obfuscate UpdateStorage Cleanup FinishTimeStep _InitSnap "
        "_SolveNoControl _SampleControls _DoControlActions _SolveDirect _SolvePFlow NewActor Clone "
        "Tear_Circuit AggregateProfiles",
        "it is not run, so what it would change stays as it was",
        withheld=True,
    ),
    _noted(
        COMMAND,
        "Show Plot Export Save Dump Visualize DOScmd FileEdit FormEdit AlignFile Distribute Rephase "
        "CvrtLoadshapes ExportOverloads ExportVViolations DI_Plot CompareCases YearlyCurves Top Connect "
        "Disconnect GIS FNCSPublish HELICSPublish",
        "an import writes no file and starts no program",
        withheld=True,
    ),
    _idle(
        COMMAND,
        "// ? Get Help COMHelp About Panel Quit Wait Abort BuildY Init Sample CloseDI Summary Totals "
        "TotalPowers Voltages puVoltages Currents Powers SeqVoltages SeqCurrents SeqPowers Losses "
        "PhaseLosses CktLosses Classes UserClasses Zsc Zsc10 Zsc012 ZscRefresh Ysc VarValues VarNames "
        "Variable VDiff NodeDiff NodeList AllPCEatBus AllPDEatBus _ShowControlQueue PstCalc RelCalc "
        "CalcIncMatrix CalcIncMatrix_O Refine_BusLevels CalcLaplacian UUIDs Interpolate Rotate GISCoords "
        "AddBusMarker ClearBusMarkers",
        "queries and maps",
        withheld=True,
    ),
    _used(
        OPTION,
        "VoltageBases LoadMult GenMult AllocationFactors CFactors NumAllocIterations EarthModel "
        "LongLineCorrection ControlMode Algorithm AllowDuplicates KeepList KeepLoad ReduceOption Zmag "
        "%Normal DataPath Class Type Object Element",
        "as in OpenDSS",
    ),
    _used(OPTION, "NormVminpu NormVmaxpu", "the voltage limits"),
    _used(
        OPTION,
        "Frequency BaseFrequency DefaultBaseFrequency CktModel",
        "see [frequency and sequence](opendss.md#frequency-and-sequence)",
    ),
    _used(
        OPTION,
        "Mode LoadShapeClass",
        "`Daily`, `Yearly` and `Duty` choose the [shapes](opendss.md#load-shapes). Other studies get a note",
    ),
    _noted(OPTION, "Year %Growth", "loads are those of year 0", withheld=True, unless="0"),
    _noted(OPTION, "LoadModel", _CONSTANT_POWER, withheld=True, unless="powerflow p"),
    _noted(
        OPTION,
        "Hour Sec Time StepSize h Number",
        "the scenario's horizon sets the times of a run",
        withheld=True,
    ),
    _noted(OPTION, "PriceSignal PriceCurve", "the scenario sets the wholesale price"),
    _noted(OPTION, "DefaultDaily DefaultYearly", _MARKET_DISPATCHES, withheld=True),
    _noted(
        OPTION,
        "EmergVminpu EmergVmaxpu SeasonRating SeasonSignal",
        "only normal limits are held, in every season",
        withheld=True,
        unless=_NO,
    ),
    _noted(OPTION, "Circuit ActiveActor", "only one circuit is read", withheld=True),
    _idle(
        OPTION,
        "Tolerance MaxIterations MinIterations MaxControlIter Parallel CPU ADiakoptics Coverage "
        "Num_SubCircuits LinkBranches UseMyLinkBranches",
        "every solve has 200 iterations, on one processor",
        withheld=True,
    ),
    _idle(
        OPTION,
        "Random %Mean %StdDev LDCurve GenkW GenPF Capkvar AddType AutoBusList UEWeight LossWeight UERegs "
        "LossRegs Harmonics NeglectLoadY",
        "settings of other studies",
        withheld=True,
    ),
    _idle(
        OPTION,
        "Bus Terminal ZoneLock Trapezoidal Editor CaseName Log QueryLog Recorder TraceControl "
        "EventLogDefault DemandInterval DIVerbose OverloadReport VoltExceptionReport SampleEnergyMeters "
        "ShowExport ShowReports ConcatenateReports RegistryUpdate LineTypes ProcessTime TotalTime StepTime "
        "NumCPUs NumCores NumActors NUMANodes ActorProgress DSSVisualizationTool OpenDSSViewer "
        "DSSVInstalled GISInstalled GISCoords GISColor GISThickness MarkerCode NodeWidth DaisySize "
        "MarkSwitches SwitchMarkerCode MarkTransformers TransMarkerCode TransMarkerSize MarkCapacitors "
        "CapMarkerCode CapMarkerSize MarkRegulators RegMarkerCode RegMarkerSize MarkPVSystems PVMarkerCode "
        "PVMarkerSize MarkStorage StoreMarkerCode StoreMarkerSize MarkFuses FuseMarkerCode FuseMarkerSize "
        "MarkReclosers RecloserMarkerCode RecloserMarkerSize MarkRelays RelayMarkerCode RelayMarkerSize",
        "plots, logs and reports",
        withheld=True,
    ),
)

TABLE = FieldTable(
    "OpenDSS",
    "Every class, property, command and option of DSS C-API 0.14.5, with some that older and newer versions "
    "have. A row holds for those of its fields that each of its classes has. An unknown name that looks like "
    "a misspelt one is an error, as is an unknown command. See [OpenDSS](opendss.md).",
    (*_NETWORK, *_DEVICES, *_DATA, *_SCRIPT),
)


def rule_for(element: str, field: str = WHOLE) -> DssRule | None:
    row = TABLE.row(element, field)
    return row if isinstance(row, DssRule) else None


def _words(text: str) -> frozenset[str]:
    return frozenset(text.split())


POSITIONAL_COMMANDS = {"enable": 1, "disable": 1, "reduce": 1, "setkvbase": 2, "open": 3, "close": 3}
"""The commands that read their values by order, each with the number that it reads."""
EDITING_COMMANDS = {
    "reconductor": ("line", ("line1", "line2", "linecode", "geometry", "editstring", "nphases")),
    "remove": ("load", ("elementname", "keepload", "editstring")),
}
"""The commands with an `editstring`, each with the class whose properties it holds, and its parameters."""

PRESENT_NAMES = {
    "pvsystem2": "pvsystem",
    "storage2": "storage",
    "invcontrol2": "invcontrol",
    "storagecontroller2": "storagecontroller",
    "pvsystem.pctpmpp": "%pmpp",
    "pvsystem.kvarlimit": "kvarmax",
    "storage.kvarlimit": "kvarmax",
}
"""The present names of the classes and properties that OpenDSS 9 renamed."""
IN_PLACE_OF_ZERO = {
    "transformer.xhl": 7,
    "transformer.x12": 7,
    "transformer.xht": 35,
    "transformer.xlt": 30,
    "autotrans.xhx": 7,
}
"""The reactances in percent that EPRI's OpenDSS takes for 0. This engine would take 100 times as much."""
SHAPES = _words("loadshape tshape priceshape growthshape spectrum")
"""The classes whose files a snapshot does without."""

# Properties and options, by the kind of their value. Any other is a number, a keyword or an element's name.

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
"""The limits on counts, for which OpenDSS takes memory at once, or loops as often."""
FILES = _words("csvfile sngfile dblfile pqcsvfile")
BUSES = _words("bus bus1 bus2 buses bush busnh busnx busx vbus")
ARRAYS = _words(
    "%mag angle c_array cuf currents derlist elementlist genlist h harm harmonic hour keeplist kvar kvars "
    "kvs kws localcontrollist localcontrolweights mask monbus monbusesvbase mult option peakcurrent pmult "
    "price pvsystemlist pvsystemweights qmult r ratings recloseintervals seasontargets "
    "seasontargetslow states storagelist storageweights t_array temp upfclist voltagebases weights x xarray "
    "xl xscarray yarray year zipv zonelist"
)
"""The properties that may be read from a file, as in `mult=(file=day.csv column=2)`."""
