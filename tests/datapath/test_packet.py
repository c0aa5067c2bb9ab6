import math

import pytest
from hypothesis import given
from hypothesis import strategies as st
from scapy.layers.inet import ICMP, IP, TCP, UDP, IPOption_Router_Alert
from scapy.layers.inet6 import IPv6, IPv6ExtHdrDestOpt, IPv6ExtHdrHopByHop, fragment6

from fairbed.datapath import labels
from fairbed.datapath.family import IPV4, IPV6, packed
from fairbed.datapath.headers.crafting import crafted
from fairbed.datapath.packet import Packet

words = st.integers(0, 0xFFFF)
ENDS = {"src": "198.18.0.1", "dst": "198.18.0.2"}


def view(scapy_packet):
    data = bytes(scapy_packet)
    return Packet(data, len(data))


@given(words, words, st.integers(0, 255), st.integers(0, 63), st.booleans(), st.binary(max_size=40))
def test_a_labelled_packet_is_the_one_that_scapy_would_build(old, new, tos, dscp, options, payload):
    def build(ident, tos):
        extra = [IPOption_Router_Alert()] if options else []
        return IP(id=ident, tos=tos, flags="DF", options=extra, **ENDS) / TCP() / payload

    packet = view(build(old, tos))
    packet.set_label(dscp, new)
    assert packet.wire() == bytes(build(new, dscp << 2 | tos & 3))
    assert packet.label(dscp) == new


def test_every_label_value_keeps_the_checksum_valid():
    data = bytes(IP(flags="DF", **ENDS) / UDP())
    for label in range(1 << 16):
        packet = Packet(data, len(data))
        packet.set_label(3, label)
        assert int.from_bytes(packet.wire()[:20]) % 0xFFFF == 0


@pytest.mark.parametrize(
    "packet",
    [
        IP(flags=0, tos=12, **ENDS) / UDP(),
        IP(flags="MF", tos=12, **ENDS) / UDP(),
        IP(flags="DF", frag=5, tos=12, **ENDS) / UDP(),
    ],
    ids=["may fragment", "first fragment", "later fragment"],
)
def test_what_cannot_carry_a_label_passes_unchanged(packet):
    seen = view(packet)
    seen.set_label(3, 7)
    assert seen.label(3) is None
    assert seen.wire() == bytes(packet)


@pytest.mark.parametrize(("ecn", "after"), [(0, 0), (1, 3), (2, 3), (3, 3)])
def test_only_ecn_capable_packets_are_marked(ecn, after):
    packet = view(IP(tos=0x20 | ecn, **ENDS) / TCP())
    assert packet.set_congestion_experienced() == bool(ecn)
    assert packet.wire() == bytes(IP(tos=0x20 | after, **ENDS) / TCP())


def test_a_flow_is_its_addresses_ports_and_protocol():
    plain = view(IP(**ENDS) / TCP(sport=1, dport=2)).flow
    assert view(IP(options=[IPOption_Router_Alert()], **ENDS) / TCP(sport=1, dport=2)).flow == plain
    others = [TCP(sport=1, dport=3), UDP(sport=1, dport=2), ICMP()]
    assert len({plain, *(view(IP(**ENDS) / each).flow for each in others)}) == 4


def test_fragments_of_a_datagram_are_one_flow():
    pieces = (IP(**ENDS) / UDP() / bytes(range(200))).fragment(64)
    assert len({view(piece).flow for piece in pieces}) == 1


@pytest.mark.parametrize(
    ("packets_per_s", "tag"), [(2**-10, 0), (1, 640), (125, 1085), (2**30, 2047)]
)
def test_tags_follow_the_papers_logarithmic_scale(packets_per_s, tag):
    assert labels.encode_tag(8000 * packets_per_s) == tag


@given(st.floats(8, 3e10))
def test_labels_are_as_exact_as_the_format_promises(rate):
    assert math.isclose(labels.decode_rate(labels.encode_rate(rate)), rate, rel_tol=0.0005)
    assert 0.9999 <= rate / labels.decode_tag(labels.encode_tag(rate)) <= 2 ** (1 / 64) * 1.0001


def test_a_measured_rtt_is_never_written_as_unknown():
    assert [labels.encode_rtt(s) for s in (0, 1e-5, 0.0204, 100)] == [0, 1, 20, 0xFFFF]


@given(st.integers(0, 255), st.integers(0, 0xFFFFF))
def test_ipv6_is_marked_like_ipv4(traffic_class, flow_label):
    def build(tc):
        return IPv6(src="fd00::1", dst="fd00::2", tc=tc, fl=flow_label) / TCP()

    packet = view(build(traffic_class))
    assert packet.set_congestion_experienced() == bool(traffic_class & 3)
    assert packet.wire() == bytes(build(traffic_class | 3 if traffic_class & 3 else traffic_class))


@pytest.mark.parametrize(("size", "mtu"), [(1500, 1500), (1501, 1500), (8000, 576), (2980, 1500)])
def test_a_datagram_costs_what_its_fragments_do(size, mtu):
    pieces = (IP(**ENDS) / bytes(size - 20)).fragment((mtu - 20) & ~7)
    assert IPV4.wire_bytes(size, mtu) == sum(map(len, pieces))


@given(st.integers(0, 255), st.integers(0, 0xFFFFF), st.integers(0, 63), words, st.booleans())
def test_an_ipv6_label_is_the_low_16_bits_of_the_flow_label(tc, old, dscp, label, extended):
    def build(tc, fl):
        ip = IPv6(src="fd00::1", dst="fd00::2", tc=tc, fl=fl)
        return (ip / IPv6ExtHdrHopByHop() / IPv6ExtHdrDestOpt() if extended else ip) / TCP(sport=7)

    packet = view(build(tc, old))
    packet.set_label(dscp, label)
    assert packet.wire() == bytes(build(dscp << 2 | tc & 3, old & 0xF0000 | label))
    assert (packet.protocol, packet.flow[32:]) == (6, b"\0\7\0\x50\6")


def test_ipv6_fragments_are_one_flow_and_cost_a_header_each():
    pieces = fragment6(IPv6(src="fd00::1", dst="fd00::2") / UDP() / bytes(3952), 1500)
    assert len({view(piece).flow for piece in pieces}) == 1
    assert IPV6.wire_bytes(4000, 1500) == sum(map(len, pieces))


@pytest.mark.parametrize("ip", [IP(**ENDS), IPv6(src="fd00::1", dst="fd00::2")])
def test_a_crafted_datagram_has_scapys_checksum(ip):
    made = crafted(packed(ip.src), packed(ip.dst), 17, bytes(UDP(chksum=0) / b"odd"))
    assert made[-11:] == bytes(ip / UDP() / b"odd")[-11:]
