"""Infer six parameters of a simulated black hole merger, with DEFER as bilby's sampler.

    pip install bilby lalsuite
    python docs/examples/gravitational_waves.py --plot

The signal has the parameters of bilby's fast tutorial (Ashton et al. 2019). An evaluation builds
a waveform, so the default budget takes several minutes. To free other parameters, change
`make_priors`.
"""

import argparse
from typing import Any

import bilby

INJECTED = {
    "mass_1": 36.0,
    "mass_2": 29.0,
    "a_1": 0.4,
    "a_2": 0.3,
    "tilt_1": 0.5,
    "tilt_2": 1.0,
    "phi_12": 1.7,
    "phi_jl": 0.3,
    "luminosity_distance": 2000.0,
    "theta_jn": 0.4,
    "psi": 2.659,
    "phase": 1.3,
    "geocent_time": 1126259642.413,
    "ra": 1.375,
    "dec": -1.2108,
}
# This merger is over by then, and a shorter waveform is cheaper. Lighter black holes need more.
MAXIMUM_FREQUENCY = 512.0


def make_likelihood() -> Any:
    """Simulate four seconds of the two LIGO detectors, always with the same noise."""
    bilby.core.utils.random.seed(0)
    segment = {"duration": 4.0, "sampling_frequency": 2048.0}
    waveforms = bilby.gw.WaveformGenerator(
        frequency_domain_source_model=bilby.gw.source.lal_binary_black_hole,
        waveform_arguments={
            "waveform_approximant": "IMRPhenomPv2",
            "minimum_frequency": 20.0,
            "maximum_frequency": MAXIMUM_FREQUENCY,
            "reference_frequency": 50.0,
        },
        **segment,
    )
    detectors = bilby.gw.detector.InterferometerList(["H1", "L1"])
    start_time = INJECTED["geocent_time"] - 2
    detectors.set_strain_data_from_power_spectral_densities(start_time=start_time, **segment)
    for detector in detectors:
        detector.maximum_frequency = MAXIMUM_FREQUENCY
    detectors.inject_signal(parameters=dict(INJECTED), waveform_generator=waveforms)
    return bilby.gw.GravitationalWaveTransient(detectors, waveforms)


def make_priors(free_masses: bool = False) -> Any:
    """Free the orientation and spins, and either distance and phase or the two masses."""
    standard = bilby.gw.prior.BBHPriorDict()
    free = {name: standard[name] for name in ("theta_jn", "psi")}
    free |= {name: bilby.core.prior.Uniform(0, 0.8, name) for name in ("a_1", "a_2")}
    if free_masses:
        free |= {name: bilby.core.prior.Uniform(5, 100, name) for name in ("mass_1", "mass_2")}
    else:
        free |= {name: standard[name] for name in ("luminosity_distance", "phase")}
    return bilby.core.prior.PriorDict(INJECTED | free)


def run(max_evals: int, free_masses: bool, outdir: str, seed: int = 0) -> Any:
    """Sample the posterior, and return bilby's result."""
    return bilby.run_sampler(
        make_likelihood(),
        make_priors(free_masses),
        sampler="defer",
        max_evals=max_evals,
        seed=seed,
        injection_parameters=dict(INJECTED),
        outdir=outdir,
        # bilby returns a finished run of the same label from its cache.
        label=f"{'masses' if free_masses else 'distance'}_{max_evals}_{seed}",
    )


def main() -> None:
    """Print the Bayes factor and the parameters' intervals."""
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("--max-evals", type=int, default=200_000)
    parser.add_argument("--masses", action="store_true", help="free them, not distance and phase")
    parser.add_argument("--outdir", default="outdir", help="where bilby saves the result")
    parser.add_argument("--plot", action="store_true", help="save a corner plot there too")
    options = parser.parse_args()

    result = run(options.max_evals, options.masses, options.outdir)
    print(f"log Bayes factor: {result.log_bayes_factor:.3f} +/- {result.log_evidence_err:.3f}")
    print(result.posterior[result.search_parameter_keys].quantile([0.05, 0.5, 0.95]).T)
    if options.plot:
        result.plot_corner()


if __name__ == "__main__":
    main()
