"""Time 64 resampled fits of 200 zones × 40 periods in one launch, beside a call of `train` without folds."""

import timeit

import jax

import diffins

FITS = 64


def main() -> None:
    arrays, keys = diffins.arrays(), jax.random.split(jax.random.key(0), FITS)

    def premiums(key: jax.Array) -> jax.Array:
        return diffins.fit(arrays.replace(weights=jax.random.poisson(key, 1.0, arrays.period_weights.shape))).premiums

    batch = jax.jit(jax.vmap(premiums))
    first, *later = timeit.repeat(lambda: batch(keys).block_until_ready(), number=1, repeat=4)
    train = min(timeit.repeat(lambda: diffins.train(evaluate={"folds": 0}), number=1, repeat=4))
    print(f"{FITS} fits: {first:.1f} s with the compile, then {min(later) / FITS:.3f} s each. train: {train:.3f} s.")


if __name__ == "__main__":
    main()
