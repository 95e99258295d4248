"""The output of ping and fping, in any language, gives the losses and delays that it was built from."""

# ruff: noqa: RUF001

import pytest
from logs import frames_ms, read

TRIPS_MS = [None, 40, 42, None, 44, 46, 48, 50, 52, None]
# The code page, the header, a reply, a time-out, the summary's title, and its counts.
WINDOWS = {
    "English": (
        "cp437",
        "Pinging {host} with 32 bytes of data:",
        "Reply from {host}: bytes=32 time={ms}ms TTL=57",
        "Request timed out.",
        "Ping statistics for {host}:",
        "    Packets: Sent = {}, Received = {}, Lost = {} (30% loss),",
    ),
    "German": (
        "cp850",
        "Ping wird ausgeführt für {host} mit 32 Bytes Daten:",
        "Antwort von {host}: Bytes=32 Zeit={ms}ms TTL=57",
        "Zeitüberschreitung der Anforderung.",
        "Ping-Statistik für {host}:",
        "    Pakete: Gesendet = {}, Empfangen = {}, Verloren = {}\n    (30% Verlust),",
    ),
    "Italian": (
        "cp850",
        "Esecuzione di Ping {host} con 32 byte di dati:",
        "Risposta da {host}: byte=32 durata={ms}ms TTL=57",
        "Richiesta scaduta.",
        "Statistiche Ping per {host}:",
        "    Pacchetti: Trasmessi = {}, Ricevuti = {},\n    Persi = {} (30% persi),",
    ),
    "French": (
        "cp850",
        "Envoi d'une requête 'Ping'  {host} avec 32 octets de données\xa0:",
        "Réponse de {host}\xa0: octets=32 temps={ms} ms TTL=57",
        "Délai d'attente de la demande dépassé.",
        "Statistiques Ping pour {host}:",
        "    Paquets\xa0: envoyés = {}, reçus = {}, perdus = {} (perte 30%),",
    ),
    "Spanish": (
        "cp850",
        "Haciendo ping a {host} con 32 bytes de datos:",
        "Respuesta desde {host}: bytes=32 tiempo={ms}ms TTL=57",
        "Tiempo de espera agotado para esta solicitud.",
        "Estadísticas de ping para {host}:",
        "    Paquetes: enviados = {}, recibidos = {}, perdidos = {}\n    (30% perdidos),",
    ),
    "Russian": (
        "cp866",
        "Обмен пакетами с {host} по с 32 байтами данных:",
        "Ответ от {host}: число байт=32 время={ms}мс TTL=57",
        "Превышен интервал ожидания для запроса.",
        "Статистика Ping для {host}:",
        "    Пакетов: отправлено = {}, получено = {}, потеряно = {}\n    (30% потерь)",
    ),
    "Chinese": (
        "gbk",
        "正在 Ping {host} 具有 32 字节的数据:",
        "来自 {host} 的回复: 字节=32 时间={ms}ms TTL=57",
        "请求超时。",
        "{host} 的 Ping 统计信息:",
        "    数据包: 已发送 = {}，已接收 = {}，丢失 = {} (30% 丢失)，",
    ),
    "Japanese": (
        "shift_jis",
        "{host} に ping を送信しています 32 バイトのデータ:",
        "{host} からの応答: バイト数 =32 時間 ={ms}ms TTL=57",
        "要求がタイムアウトしました。",
        "{host} の ping 統計:",
        "    パケット数: 送信 = {}、受信 = {}、損失 = {} (30% の損失)、",
    ),
    "Korean": (
        "cp949",
        "Ping {host} 32바이트 데이터 사용:",
        "{host}의 응답: 바이트=32 시간={ms}ms TTL=57",
        "요청 시간이 만료되었습니다.",
        "{host}에 대한 Ping 통계:",
        "    패킷: 보냄 = {}, 받음 = {}, 손실 = {} (30% 손실),",
    ),
}


def windows(language, trips_ms=TRIPS_MS, host="192.0.2.1", counts=None, is_whole=True):
    _, header, reply, timeout, title, summary = WINDOWS[language]
    lines = [
        timeout if ms is None else ms if isinstance(ms, str) else reply.format(host=host, ms=ms) for ms in trips_ms
    ]
    counts = counts or (len(trips_ms), len(trips_ms) - trips_ms.count(None), trips_ms.count(None))
    if is_whole:
        closing = [title.format(host=host), summary.format(*counts), "Times:", "  Min = 40ms, Max = 52ms, Mean = 46ms"]
        lines = [f"C:\\Users\\me>ping {host}", "", header.format(host=host), *lines, "", *closing, "STRG-C", "^C"]
    return "\n".join(lines).replace("\n", "\r\n") + "\r\n"


def unix(trips_ms=TRIPS_MS, first=1, host="192.0.2.1", reply="64 bytes from {}: icmp_seq={} ttl=57 time={} ms"):
    numbered = ((number % 65536, ms) for number, ms in enumerate(trips_ms, first) if ms is not None)
    return "".join(reply.format(host, number, ms) + "\n" for number, ms in numbered)


def halves(trips_ms=TRIPS_MS, each=50):
    return frames_ms(trips_ms, each, 0.5)


def delays_ms(content, options=""):
    return read(content, options).delays_ms.tolist()


HEADER = "PING h (192.0.2.1) 56(84) bytes of data.\n"
SUMMARY = "\n--- h ping statistics ---\n10 packets transmitted, 7 received, 30% packet loss, time 9000ms\n"


@pytest.mark.parametrize("is_whole", [True, False])
@pytest.mark.parametrize("language", WINDOWS)
def test_windows_in_any_language_and_encoding(language, is_whole):
    for encoding in (WINDOWS[language][0], "utf-8", "utf-16"):
        profile = read(windows(language, is_whole=is_whole).encode(encoding))
        assert profile.delays_ms.tolist() == halves()
        assert ("no summary" in profile.description) != is_whole
        assert "guessed to be 1 s" in profile.description


@pytest.mark.parametrize("language", WINDOWS)
def test_windows_over_ipv6_has_no_ttl(language):
    text = windows(language, host="2001:db8::1").replace(" TTL=57", " ").replace("=32 ", "")
    assert delays_ms(text.encode(WINDOWS[language][0])) == halves()


@pytest.mark.parametrize(("language", "text"), [("English", "time<1ms"), ("Spanish", "tiempo<1m")])
def test_under_a_millisecond_is_half_of_one(language, text):
    assert delays_ms(windows(language, [f"From 192.0.2.1: bytes=32 {text} TTL=64", 2])) == halves([0.5, 2])


def test_errors_are_losses_though_windows_counts_a_routers_answer_as_received():
    errors = [
        "Reply from 192.0.2.9: Destination host unreachable.",
        "Reply from 192.0.2.9: TTL expired in transit.",
        "General failure.",
        "PING: transmit failed, error code 1231",
    ]
    assert delays_ms(windows("English", [40, *errors, 42], counts=(6, 4, 2))) == halves([40, *[None] * 4, 42])


def test_what_a_script_writes_between_the_lines_is_no_loss():
    lines = windows("English", is_whole=False).splitlines()
    assert (
        delays_ms("Office line\n" + "".join(f"Mon 01/02/2024 12:00:0{n}\n{line}\n" for n, line in enumerate(lines)))
        == halves()
    )
    assert delays_ms("".join(f"02.01.2024 12:00:0{n} - {line}\n" for n, line in enumerate(lines))) == halves()


def test_totals_so_far_do_not_end_a_run():
    more = windows("English", [40, None], counts=(12, 8, 4)).split("data:\r\n")[1]
    assert delays_ms(windows("English") + more) == halves([*TRIPS_MS, 40, None])


@pytest.mark.parametrize(
    ("header", "reply", "summary"),
    [
        (HEADER, "64 bytes from {}: icmp_seq={} ttl=57 time={}.0 ms", SUMMARY),
        (
            "",
            "64 Bytes von {}: icmp_seq={} ttl=57 Zeit={},0 ms",
            "--- h ping-Statistik ---\n10 Pakete übertragen, 7 empfangen, +1 Fehler, 30% Paketverlust, Zeit 9000ms\n",
        ),
        (
            "PING h (192.0.2.1) 56(84) 字节的数据。\n",
            "64 字节，来自 {}: icmp_seq={} ttl=57 时间={} 毫秒",
            "--- h ping 统计 ---\n已发送 10 个包， 已接收 7 个包, 30% 包丢失, 耗时 9000 毫秒\n",
        ),
        (HEADER, "64 bajtů od {}: pořadí={} TTL=57 čas={},0 ms", SUMMARY),
    ],
    ids=["English", "German", "Chinese", "Czech"],
)
def test_iputils_with_losses_at_both_ends(header, reply, summary):
    profile = read(header + unix(reply=reply) + summary)
    assert (profile.delays_ms.tolist(), profile.description) == (
        halves(),
        "Ping every 1000 ms, halved from round trips",
    )


@pytest.mark.parametrize("word", ["seq", "icmp_seq"], ids=["BusyBox", "BSD"])
@pytest.mark.parametrize("header", ["", "PING h (192.0.2.1): 56 data bytes\n"])
def test_pings_that_count_from_0(word, header):
    replies = unix(first=0, reply=f"64 bytes from {{}}: {word}={{}} ttl=57 time={{}}.000 ms")
    assert delays_ms(f"{header}{replies}10 packets transmitted, 7 packets received, 30% packet loss\n") == halves()


def test_replies_that_macos_counts_but_does_not_print_are_losses():
    summary = "10 packets transmitted, 9 packets received, 10.0% packet loss, 2 packets out of wait time\n"
    assert delays_ms(unix(first=0) + summary) == halves()


def test_time_stamps_give_the_interval_and_a_late_reply_is_no_loss():
    text = (
        "[100.040000] 64 bytes from 192.0.2.1: icmp_seq=65535 ttl=57 time=40 ms\n"
        "[100.400000] no answer yet for icmp_seq=0\n"
        "[100.410000] 64 bytes from 192.0.2.1: icmp_seq=0 ttl=57 time=210 ms\n"
        "[100.420000] 64 bytes from 192.0.2.1: icmp_seq=0 ttl=57 time=220 ms (DUP!)\n"
        "[100.430000] From 192.0.2.9 icmp_seq=1 Destination Host Unreachable\n"
        "[100.640000] 64 bytes from 192.0.2.1: icmp_seq=2 ttl=57 time=40 ms\n"
        "[100.840000] 64 bytes from 192.0.2.1: icmp_seq=3 ttl=57 ti"
    )
    assert delays_ms(text) == halves([40, 210, None, 40], 10)


@pytest.mark.parametrize(
    ("text", "trips_ms"),
    [
        (2 * (HEADER + unix() + SUMMARY), 2 * TRIPS_MS),
        (2 * windows("German"), 2 * TRIPS_MS),
        (2 * unix([40, None, 44]), 2 * [40, None, 44]),
        (unix([40, 42], first=40_000) + unix([44, 46]), [40, 42, 44, 46]),
        (HEADER + unix() + SUMMARY + HEADER + SUMMARY.replace(" 7 ", " 0 "), TRIPS_MS + [None] * 10),
    ],
    ids=["whole", "Windows", "replies only", "far from the start", "one with no reply"],
)
def test_several_runs_are_joined(text, trips_ms):
    profile = read(text)
    assert profile.delays_ms.tolist() == halves(trips_ms)
    assert "2 runs are joined" in profile.description


@pytest.mark.parametrize(
    "text",
    [
        windows("English", [8, 8], "192.0.2.7") + windows("English"),
        unix([8, 8], host="192.0.2.7") + HEADER + unix() + SUMMARY,
        "192.0.2.7 : 8.0 8.0\n192.0.2.1 : - 40 42 - 44 46 48 50 52 -\n",
    ],
    ids=["Windows", "iputils", "fping"],
)
def test_of_several_hosts_one_must_be_chosen(text):
    with pytest.raises(ValueError, match=r"several hosts\. Choose one with host: .*192\.0\.2\.7"):
        read(text)
    assert delays_ms(text, "host=192.0.2.1") == halves()
    with pytest.raises(ValueError, match='no probes to "other"'):
        read(text, "host=other")


def test_a_part_of_a_run_is_not_padded_with_losses():
    profile = read(unix([40, 42], first=9) + SUMMARY)
    assert profile.delays_ms.tolist() == halves([40, 42])
    assert "counts 10 sent and 7 received, but its lines show 2 and 2" in profile.description


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (
            windows("Italian").replace("Richiesta scaduta.\r\n", ""),
            "10 sent and 7 received, but its lines show 7 and 7",
        ),
        (windows("English", counts=(10, 5, 5)), "10 sent and 5 received, but its lines show 10 and 7"),
        (unix() + SUMMARY.replace(" 7 ", " 10 "), "line 10: the summary counts 10 sent and 10 received"),
        (unix([40, "4o", 40]), "line 2: this reply has no readable time"),
        (windows("English", [40, "Reply from 192.0.2.1: bytes=32 time=4oms TTL=57"]), "line 5: this reply has no"),
        (windows("Russian", [None] * 4), "no ping got a reply"),
        (unix() + SUMMARY.replace("10 ", "999999999 "), "5 million probes"),
        ("h : 40.1 41.5 4o.2\n", 'line 1: "4o.2" is not a time'),
    ],
    ids=lambda value: "" if "\n" in value else value,
)
def test_what_contradicts_itself_is_refused(text, words):
    with pytest.raises(ValueError, match=words):
        read(text)


def fping_lines(timeouts=True, stamps=False):
    def line(number, ms):
        stamp = f"[{1700000000 + 0.1 * number + (ms or 500) / 1000:.5f}] " if stamps else ""
        result = "timed out" if ms is None else f"64 bytes, {ms}.0 ms"
        return f"{stamp}h (192.0.2.1) : [{number}], {result} (45.1 avg, 0% loss)\n"

    return "".join(line(number, ms) for number, ms in enumerate(TRIPS_MS) if timeouts or ms)


FPING_TOTALS = "\nh (192.0.2.1) : xmt/rcv/%loss = 10/7/30%, min/avg/max = 40.0/46.0/52.0\n"
FPING_TIMES = "\nh (192.0.2.1) : - 40.0 42.0 - 44.0 46.0 48.0 50.0 52.0 -\n"


@pytest.mark.parametrize(
    ("text", "each"),
    [
        (FPING_TIMES, 50),
        (fping_lines(), 50),
        (fping_lines() + FPING_TIMES, 50),
        (fping_lines(timeouts=False) + FPING_TOTALS, 50),
        (fping_lines(stamps=True) + FPING_TOTALS, 5),
    ],
    ids=["-q -C", "-l", "-C", "version 4", "-D"],
)
def test_fping_in_its_forms(text, each):
    assert delays_ms(text) == halves(each=each)


def test_a_long_run_of_fping_stands_on_one_line():
    assert delays_ms("h :" + " 40.0 -" * 15_000, "interval_ms=20") == [20, -1] * 15_000


def routeros(trips_ms, host="192.0.2.1"):
    """The title and the totals so far stand around every 20 rows. Every other loss is a router's error."""
    lines = []
    for number, ms in enumerate(trips_ms):
        lines += ["  SEQ HOST          SIZE TTL TIME       STATUS"] * (number % 20 == 0)
        loss = "192.0.2.254  84  64 1ms20us   host unreachable" if number % 2 else f"{host}        timeout"
        lines.append(f"{number:5} " + (f"{host}  56 117 {ms - 1}ms1000us  " if ms else loss))
        if number % 20 == 19 or number == len(trips_ms) - 1:
            lines.append(f"    sent={number + 1} received={sum(map(bool, trips_ms[: number + 1]))} packet-loss=30%")
    return "\n".join(lines) + "\n"


def test_routeros_is_read_through_its_totals_and_by_host():
    assert read(routeros(5 * TRIPS_MS), "interval_ms=20").delays_ms.tolist() == frames_ms(5 * TRIPS_MS, share=0.5)
    assert read(2 * routeros(TRIPS_MS), "interval_ms=20").delays_ms.tolist() == frames_ms(2 * TRIPS_MS, share=0.5)
    both = routeros([9, 9], "192.0.2.7") + routeros(TRIPS_MS)
    with pytest.raises(ValueError, match="several hosts"):
        read(both)
    assert read(both, "interval_ms=20,host=192.0.2.1").delays_ms.tolist() == frames_ms(TRIPS_MS, share=0.5)


def test_psping_is_read_without_its_warm_up():
    lines = [
        "PsPing v2.10 - PsPing - ping, latency, bandwidth measurement utility",
        "Pinging 192.0.2.1 with 32 bytes of data:",
        "11 iterations (warmup 1) ping test:",
        *(f"Reply from 192.0.2.1: {ms:.2f}ms" if ms else "Request timed out." for ms in [99, *TRIPS_MS]),
        "Ping statistics for 192.0.2.1:",
        "  Sent = 10, Received = 7, Lost = 3 (30% loss),",
        "  Minimum = 40.00ms, Maximum = 52.00ms, Average = 46.00ms",
    ]
    profile = read("\n".join(lines), "interval_ms=20")
    assert profile.delays_ms.tolist() == frames_ms(TRIPS_MS, share=0.5)
    assert profile.description.endswith("halved from round trips")


def test_the_tcp_test_of_psping_is_named():
    with pytest.raises(ValueError, match="PsPing's TCP test"):
        read("TCP connect to 192.0.2.1:443:\nConnecting to 192.0.2.1:443: from 192.0.2.2:60650: 3.83ms\n")
