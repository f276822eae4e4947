"""The former names of `random_terms.anchor`."""

from zibayes.estimation.sampler.random_terms.anchor import at_mode as at_mode


def transport_at(_problem: object, _point: object, transport: object) -> object:
    """Return the transport, which `at_mode` has already fitted."""
    return transport
