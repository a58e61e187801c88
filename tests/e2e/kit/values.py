"""Random values of ASN.1 types, for pycrate to encode."""


class Values:
    """Makes values. `fixed` maps a field's name to a function that makes that field."""

    def __init__(self, rng, fixed=None, additions=0.05):
        self.rng, self.fixed, self.additions = rng, fixed or {}, additions
        self.density = rng.choice([0.5, 0.9])

    def of(self, asn1):
        if asn1._name in self.fixed:
            return self.fixed[asn1._name]()
        return getattr(self, asn1.TYPE.lower().replace(" ", "_"))(asn1)

    def size(self, asn1, spread):
        limit = asn1._const_sz
        low, high = (limit.lb, limit.ub) if limit else (0, spread)
        return self.rng.randint(low, min(high, low + spread))

    def null(self, _):
        return 0

    def boolean(self, _):
        return self.rng.random() < 0.5

    def integer(self, asn1):
        return self.rng.randint(asn1._const_val.lb, asn1._const_val.ub)

    def enumerated(self, asn1):
        return self.rng.choice([name for name in asn1._cont if not name.startswith("spare")])

    def bit_string(self, asn1):
        size = self.size(asn1, 40)
        return self.rng.getrandbits(size), size

    def octet_string(self, asn1):
        if inner := asn1._const_cont:
            return inner._typeref.called[1], self.of(inner)
        return self.rng.randbytes(self.size(asn1, 6))

    def sequence_of(self, asn1):
        return [self.of(asn1._cont) for _ in range(self.size(asn1, 1))]

    def choice(self, asn1):
        unused = ("spare", "criticalExtensionsFuture", "choice-Extensions")
        name = self.rng.choice([name for name in asn1._cont if not name.startswith(unused)])
        return name, self.of(asn1._cont[name])

    def sequence(self, asn1):
        names = list(asn1._root)
        for addition in asn1._ext_nest if asn1._ext else []:
            if self.rng.random() < self.additions:
                names += addition if isinstance(addition, list) else [addition]
        fields = [asn1._cont[name] for name in names]
        return {field._name: self.of(field) for field in fields if self.present(field)}

    def present(self, field):
        if field._name == "iE-Extensions":
            return False
        if not field._opt and field._def is None:
            return True
        # Each release's part hangs on the one before, so most must be there to reach the last.
        return self.rng.random() < (0.98 if field._name == "nonCriticalExtension" else self.density)


def fields(value, path=()):
    """Each part of a value, with the names that lead to it."""
    yield path, value
    if isinstance(value, dict):
        for name, part in value.items():
            yield from fields(part, (*path, name))
    elif isinstance(value, list):
        for part in value:
            yield from fields(part, path)
    elif isinstance(value, tuple) and isinstance(value[0], str):
        yield from fields(value[1], (*path, value[0]))
