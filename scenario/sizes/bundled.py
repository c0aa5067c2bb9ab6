"""The distributions that papers on datacentres use most. Each point is a size and a percentage."""

from fairbed.scenario.sizes.distribution import PACKET_BYTES, Sizes

_WEB_SEARCH = (
    (6, 15), (13, 20), (19, 30), (33, 40), (53, 53), (133, 60), (667, 70), (1333, 80), (3333, 90),
    (6667, 97), (20_000, 100),
)  # fmt: skip
_DATA_MINING = (
    (1, 50), (2, 60), (3, 70), (7, 80), (267, 90), (2107, 95), (66_667, 99), (666_667, 100),
)  # fmt: skip
_HADOOP = (
    (0, 0), (100, 1), (200, 2), (300, 5), (350, 15), (400, 20), (500, 30), (600, 40), (700, 50),
    (1000, 60), (2000, 67), (7000, 70), (30_000, 72), (50_000, 82), (80_000, 87), (120_000, 90),
    (300_000, 95), (1_000_000, 97.5), (2_000_000, 99), (10_000_000, 100),
)  # fmt: skip
_STORAGE = (
    (0, 0), (4000, 22.93), (8000, 69.21), (16_000, 80.61), (32_000, 90.47), (64_000, 93.53),
    (128_000, 96.77), (256_000, 97.53), (2_000_000, 100),
)  # fmt: skip

# Each with the bytes in its unit, and its source.
SOURCES = {
    "websearch": (
        _WEB_SEARCH,
        PACKET_BYTES,
        'Alizadeh et al., "Data Center TCP" (2010), as tabulated for their pFabric (2013)',
    ),
    "datamining": (
        _DATA_MINING,
        PACKET_BYTES,
        'Greenberg et al., "VL2" (2009), as tabulated for pFabric',
    ),
    "hadoop": (
        _HADOOP,
        1,
        "Facebook's, from Roy et al., \"Inside the Social Network's (Datacenter) Network\" (2015), "
        'as tabulated for Li et al., "HPCC" (2019)',
    ),
    "storage": (_STORAGE, 1, "Alibaba's storage in 2019, as published with HPCC's simulator"),
}
BUNDLED_SIZES = {
    name: Sizes.through((size * unit, percent / 100) for size, percent in points)
    for name, (points, unit, _) in SOURCES.items()
}
