"""The boarding-school problem in numpyro with diffrax. As a script, it prints a run's draws and seconds."""

import json
import os
import sys
from time import perf_counter, process_time

IN_BED = [3, 8, 26, 76, 225, 298, 258, 233, 189, 128, 68, 29, 14, 4]


def main(warmup: int, draws: int, chains: int) -> None:
    # Each chain gets a device, and so a thread, as ours does.
    os.environ["XLA_FLAGS"] = f"--xla_force_host_platform_device_count={chains}"
    import diffrax
    import jax
    import jax.numpy as jnp
    import numpyro
    from numpyro import distributions as laws
    from numpyro.infer.hmc import hmc
    from numpyro.infer.util import initialize_model

    numpyro.enable_x64()

    def field(t, y, rates):
        infected, recovered = rates[0] * y[0] * y[1] / 763, rates[1] * y[1]
        return jnp.stack([-infected, infected - recovered, recovered])

    def model():
        beta = numpyro.sample("beta", laws.TruncatedNormal(2, 1, low=0))
        gamma = numpyro.sample("gamma", laws.TruncatedNormal(0.4, 0.5, low=0))
        scatter = numpyro.sample("scatter", laws.Exponential(5))
        run = diffrax.diffeqsolve(
            *(
                diffrax.ODETerm(field),
                diffrax.Tsit5(),
                0.0,
                14.0,
                None,
                jnp.array([762.0, 1, 0]),
                (beta, gamma),
            ),
            saveat=diffrax.SaveAt(ts=jnp.arange(1.0, 15)),
            stepsize_controller=diffrax.PIDController(rtol=1e-6, atol=1e-8),
            # For so few parameters, forward mode is several times as fast as the default.
            adjoint=diffrax.ForwardMode(),
            throw=False,
        )
        mean = jnp.maximum(run.ys[:, 1], 1e-12)
        numpyro.sample("in_bed", laws.NegativeBinomial2(mean, 1 / scatter), obs=jnp.array(IN_BED))

    start = numpyro.infer.init_to_value(values={"beta": 1.73, "gamma": 0.54, "scatter": 0.13})
    info = initialize_model(jax.random.key(0), model, init_strategy=start, forward_mode_differentiation=True)
    begin, move = hmc(info.potential_fn, algo="NUTS")

    # `MCMC.run` compiles again in every call, so the same kernel is run in a loop that is compiled once.
    @jax.pmap
    def chain(key):
        def step(state, _):
            state = move(state)
            return state, state.z

        first = begin(
            info.param_info, warmup, dense_mass=True, forward_mode_differentiation=True, rng_key=key
        )
        return jax.lax.scan(step, first, length=warmup + draws)[1]

    keys = jax.random.split(jax.random.PRNGKey(0), chains)
    compiled = chain.lower(keys).compile()
    wall, cpu = perf_counter(), process_time()
    found = jax.block_until_ready(compiled(keys))
    times = {"wall": perf_counter() - wall, "cpu": process_time() - cpu}
    print(json.dumps(times | {name: jnp.exp(logs[:, warmup:]).tolist() for name, logs in found.items()}))


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
