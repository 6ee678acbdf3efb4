"""The ACTS Kalman fitter on a stack like ICAL, as a yardstick. It needs the `acts` extra.

ACTS filters and smooths once in float64, from a smeared true state, with each plate as a thin
scatterer in a uniform field. Only its fitting algorithm is timed.
"""

import json
import tempfile
import time
from pathlib import Path

import acts
import acts.examples as examples
import numpy as np
from acts.examples import reconstruction, simulation

UNIT = acts.UnitConstants
SILENT = acts.logging.FATAL
PLANES, SPACING, IRON, HIT_ERROR = 50, 96.0, 56.0, 5.7  # mm
MEAN_FIELD = 1.5 * IRON / SPACING  # T
MOMENTUM = 5.0  # GeV/c
# X0 and the interaction length in mm, A, Z, and mol/mm3.
IRON_PROPERTIES = [17.57, 167.7, 55.845, 26, 7.874e-3 / 55.845]


def _by_geometry(name, entries):
    """ACTS's JSON form of a map from geometry identifiers to values."""
    return {
        "acts-geometry-hierarchy-map": {"format-version": 0, "value-identifier": name},
        "entries": entries,
    }


def _saved(path, document):
    path.write_text(json.dumps(document))
    return path


def _detector(folder):
    """The planes are stacked along x, since ACTS's angles are singular along z."""
    detector = examples.TelescopeDetector(
        positions=(SPACING * np.arange(1, PLANES + 1)).tolist(),
        stereos=[0.0] * PLANES,
        bounds=[8000.0] * 2,
        rotDirection=0,
        logLevel=SILENT,
    )
    surfaces = detector.trackingGeometry().geoIdSurfaceMap().values()
    sensors = [surface for surface in surfaces if surface.geometryId.sensitive]
    plate = {
        "type": "homogeneous",
        "mapMaterial": True,
        "mappingType": "Default",
        "data": [[{"material": IRON_PROPERTIES, "thickness": IRON}]],
    }
    entries = [
        {key: getattr(sensor.geometryId, key) for key in ("volume", "layer", "sensitive")}
        | {"value": {"material": plate}}
        for sensor in sensors
    ]
    document = {
        "Surfaces": _by_geometry("Material Surface Map", entries),
        "Volumes": _by_geometry("Material Volume Map", []),
    }
    iron = acts.IMaterialDecorator.fromFile(_saved(folder / "plates.json", document), level=SILENT)
    for sensor in sensors:
        iron.decorate(sensor)
    return detector


class _Callback(examples.IAlgorithm):
    """Keeps what `function(context)` returns in each event."""

    def __init__(self, name, function):
        super().__init__(name, SILENT)
        self.function, self.values = function, []

    def execute(self, context):
        self.values.append(self.function(context))
        return examples.ProcessCode.SUCCESS


def _add_muons(sequence, geometry, field, folder):
    """One muon an event, its hits, and a seed from its truth."""
    random, muon = examples.RandomNumbers(seed=1), acts.PdgParticle.eMuon
    simulation.addParticleGun(
        sequence,
        simulation.MomentumConfig(*[MOMENTUM * UNIT.GeV] * 2, transverse=False),
        simulation.EtaConfig(-0.2, 0.2),
        simulation.PhiConfig(-0.2, 0.2),
        simulation.ParticleConfig(1, muon, randomizeCharge=True),
        rnd=random,
    )
    simulation.addFatras(sequence, geometry, field, rnd=random, pMin=UNIT.GeV)
    errors = [{"index": i, "type": "Gauss", "mean": 0.0, "stddev": HIT_ERROR} for i in range(2)]
    smearing = _by_geometry(
        "digitization-configuration", [{"volume": 1, "value": {"smearing": errors}}]
    )
    config = _saved(folder / "smearing.json", smearing)
    simulation.addDigitization(
        sequence, geometry, field, digiConfigFile=config, rnd=random, doMerge=False
    )
    reconstruction.addSeeding(
        sequence,
        geometry,
        field,
        rnd=random,
        seedingAlgorithm=reconstruction.SeedingAlgorithm.TruthSmeared,
        selectedParticles="particles_generated",
        particleHypothesis=acts.ParticleHypothesis.muon,
        trackSmearingSigmas=reconstruction.TrackSmearingSigmas(ptRel=0.05),
        initialSigmas=[50 * UNIT.mm, 50 * UNIT.mm, 0.1, 0.1, 0.2 / UNIT.GeV, UNIT.ns],
        initialVarInflation=[1.0] * 6,
    )


def _kalman_fitter(geometry, field):
    function = examples.makeKalmanFitterFunction(
        geometry,
        field,
        multipleScattering=True,
        energyLoss=True,
        reverseFilteringMomThreshold=0.0,
        reverseFilteringCovarianceScaling=100.0,
        freeToBoundCorrection=examples.FreeToBoundCorrection(False),
        chi2Cut=np.inf,
        useJosephFormulation=False,
        level=SILENT,
    )
    return examples.TrackFittingAlgorithm(
        fit=function,
        calibrator=examples.makePassThroughCalibrator(),
        referenceSurface=acts.Surface.createPerigee(acts.Vector3(0, 0, 0)),
        inputProtoTracks="truth_particle_tracks",
        inputInitialTrackParameters="estimatedparameters",
        inputMeasurements="measurements",
        outputTracks="tracks",
        level=SILENT,
    )


def seconds_per_hit(muons):
    """CPU time of the fits that succeed, over their hits."""
    before, after = (_Callback(name, lambda _: time.process_time()) for name in ("before", "after"))
    hits = _Callback("hits", lambda c: sum(track.nMeasurements for track in tracks(c.eventStore)))
    tracks = examples.ReadDataHandle(hits, examples.ConstTrackContainer, "tracks")
    tracks.initialize("tracks")
    with tempfile.TemporaryDirectory() as name:
        detector, folder = _detector(Path(name)), Path(name)
        geometry = detector.trackingGeometry()
        field = acts.ConstantBField(acts.Vector3(0, 0, MEAN_FIELD * UNIT.T))
        sequence = examples.Sequencer(
            events=muons, numThreads=1, logLevel=SILENT, trackFpes=False, outputDir=name
        )
        _add_muons(sequence, geometry, field, folder)
        for algorithm in before, _kalman_fitter(geometry, field), after, hits:
            sequence.addAlgorithm(algorithm)
        sequence.run()
    fitted = np.array(hits.values) > 0
    assert fitted.mean() > 0.9, "ACTS failed on too many muons for a fair time"
    return np.subtract(after.values, before.values)[fitted].sum() / sum(hits.values)
