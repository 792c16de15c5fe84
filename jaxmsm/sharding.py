"""Help functions to run over a mesh of devices, where an array's type says how it is sharded."""

from collections.abc import Callable
from functools import partial, wraps

import jax
from jax.sharding import PartitionSpec
from jaxtyping import PyTree


def varying_alike(tree: PyTree, *others: PyTree) -> PyTree:
    """Inside `shard_map`, mark every leaf of `tree` as varying wherever any leaf of it or of `others` does.

    A scan's carry must keep one type, but a start that is the same on every device varies once it meets the data.
    """

    def axes(leaf: jax.Array) -> frozenset[str]:
        return jax.typeof(leaf).manual_axis_type.varying

    def marked(leaf: jax.Array) -> jax.Array:
        missing = sorted(everywhere - axes(leaf))
        return jax.lax.pcast(leaf, tuple(missing), to="varying") if missing else leaf

    everywhere = frozenset().union(*map(axes, jax.tree.leaves((tree, others))))
    return jax.tree.map(marked, tree) if everywhere else tree


def jit_by_series(*static: int) -> Callable[[Callable[..., PyTree]], Callable[..., PyTree]]:
    """Make a `jit` for a function of one series, which leaves the sharding inside it to the compiler.

    When the series are mapped along an explicit axis of a mesh, JAX cannot work out the types of all gathers and scans.
    `static` gives the positions of the static arguments, which come first.
    """

    def decorate(function: Callable[..., PyTree]) -> Callable[..., PyTree]:
        @wraps(function)
        def wrapped(*arguments: PyTree) -> PyTree:
            return without_explicit_axes(partial(function, *arguments[: len(static)]), *arguments[len(static) :])

        return jax.jit(wrapped, static_argnums=static)

    return decorate


def without_explicit_axes(function: Callable[..., PyTree], *arguments: PyTree) -> PyTree:
    """Call a function inside a `jit`, with any explicit axes of the mesh made automatic."""
    meshes = [jax.sharding.get_abstract_mesh(), *(jax.typeof(x).sharding.mesh for x in jax.tree.leaves(arguments))]
    mesh = next((mesh for mesh in meshes if mesh.explicit_axes), None)
    if mesh is None:
        return function(*arguments)
    with jax.sharding.use_abstract_mesh(mesh):
        return jax.sharding.auto_axes(function, axes=mesh.explicit_axes, out_sharding=PartitionSpec())(*arguments)
