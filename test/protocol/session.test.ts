import { readFileSync } from "node:fs";
import { describe, expect, test } from "vitest";
import { CLOSE_MESSAGES } from "../../src/protocol/errors.js";
import { Bench, bytewise, entryOf, frame, HELLO, hex, latin1, table, u32 } from "./wire.js";

const CALL = { version: "2.1", called: "lb1", caller: "stickd", pid: 7 } as const;

describe("answering", () => {
  test.for([HELLO, HELLO.replaceAll("\n", "\r\n")])("accepts %j and what follows it", (hello) => {
    const stream = Buffer.concat([latin1(hello), hex("00 00")]);
    for (const chunks of [[stream], bytewise(stream)]) {
      const bench = new Bench().feed(...chunks);
      expect(bench.hello).toEqual({ version: "2.1", called: "stickd", caller: "lb1", pid: 42 });
      expect(String(bench.sent())).toBe("200\n");
      expect(bench.peer.events).toEqual(["resync"]);
    }
  });

  test.for([
    ["BAD_HELLO", "501\n", "GET / HTTP/1.1\r\n"],
    ["BAD_HELLO", "501\n", "x".repeat(513)],
    ["BAD_HELLO", "501\n", "HAProxyS 2.1\nstickd\nlb1\n"],
    ["BAD_HELLO", "501\n", "HAProxyS 2.1\nstickd\n 1 1\n"],
    ["BAD_HELLO", "501\n", `HAProxyS 2.1\nstickd\n${"n".repeat(256)} 1 1\n`],
    ["BAD_VERSION", "502\n", "HAProxyS 2.2\n"],
    ["BAD_VERSION", "502\n", "HAProxyS 1.0\n"],
  ])("refuses with %s and %j (%#)", ([code, status, hello]) => {
    const bench = new Bench().feed(latin1(hello));
    expect([bench.end?.code, String(bench.sent()), bench.hello]).toEqual([code, status, undefined]);
  });

  test("a caller cannot stretch the handshake past 5 s", () => {
    const bench = new Bench().runTo(4750).feed(latin1("HAProxyS 2.1\n"));
    expect(bench.end).toBeUndefined();
    expect(bench.runTo(5000).end?.code).toBe("HANDSHAKE_TIMEOUT");
    expect(bench.sent()).toHaveLength(0);
  });
});

describe("dialling", () => {
  test("sends the hello and goes on after 200", () => {
    const bench = new Bench(CALL);
    expect(String(bench.sent())).toBe("HAProxyS 2.1\nlb1\nstickd 7 1\n");
    expect(bench.feed(latin1("20"), latin1("0\r\n\0\0")).peer.events).toEqual(["resync"]);
  });

  test.for([
    ["300", "REFUSED_TRY_LATER"],
    ["501", "REFUSED_PROTOCOL"],
    ["502", "REFUSED_VERSION"],
    ["503", "REFUSED_WRONG_NAME"],
    ["504", "REFUSED_UNKNOWN_CALLER"],
    ["HTTP/1.1 400 Bad request", "BAD_STATUS"],
  ])("%s gives %s", ([line, code]) => {
    const bench = new Bench(CALL).feed(latin1(`${line}\n`));
    expect([bench.end?.code, bench.hello]).toEqual([code, undefined]);
  });
});

describe("an established session", () => {
  test("sends heartbeats at every tick while young, then each idle second", () => {
    const bench = Bench.established();
    const times = [];
    while (bench.nowMs < 5500) {
      if (
        bench
          .feed(hex("00 04"))
          .runTo(bench.nowMs + 250)
          .sent()
          .equals(hex("00 04"))
      )
        times.push(bench.nowMs);
    }
    expect(times).toEqual([250, 500, 750, 1000, 1250, 1500, 1750, 2000, 2250, 3250, 4250, 5250]);
  });

  describe("with a silent peer", () => {
    /** When it sends "partial", up to a time. */
    function prods(bench: Bench, endMs: number) {
      const times = [];
      while (bench.nowMs < endMs) {
        if (
          bench
            .runTo(bench.nowMs + 250)
            .sent()
            .equals(hex("00 02"))
        )
          times.push(bench.nowMs);
      }
      return times;
    }

    test("prods it once after 4 s, and drops it at 7 s all the same", () => {
      const bench = Bench.established();
      expect([prods(bench, 6750), bench.end]).toEqual([[4000], undefined]);
      expect(bench.runTo(7000).end?.code).toBe("PEER_SILENT");
    });

    // The clock has whole milliseconds, and an answer over loopback can take less than one.
    test.for([250, 0])("keeps one that only confirms, after %i ms", (delayMs) => {
      const bench = Bench.established();
      for (let round = 0; round < 10; round++) {
        const dueMs = bench.nowMs + 4000;
        expect(prods(bench, dueMs)).toEqual([dueMs]);
        bench.runTo(dueMs + delayMs).feed(hex("00 03"));
      }
      expect([bench.end, bench.peer.events]).toEqual([undefined, []]);
    });

    test("leaves one alone that sends its heartbeat every 3 s", () => {
      const bench = Bench.established();
      for (let atMs = 3000; atMs <= 30_000; atMs += 3000) {
        expect(prods(bench, atMs)).toEqual([]);
        bench.feed(hex("00 04"));
      }
    });

    test("does not prod one that learns, which would end its lesson", () => {
      const bench = Bench.established().feed(hex("00 00"));
      expect(prods(bench, 20_000)).toEqual([]);
      expect(prods(bench.feed(hex("00 03")), 26_000)).toEqual([24_000]);
      expect(bench.peer.events).toEqual(["resync", "confirmed"]);
    });
  });

  test("drops a peer 7 s after its last sign of life", () => {
    const bench = Bench.established().runTo(6000).feed(hex("00 04"));
    expect(bench.runTo(12_750).end).toBeUndefined();
    expect(bench.runTo(13_000).end?.code).toBe("PEER_SILENT");
    expect(bench.runTo(14_000).peer.events).toEqual(["closed"]);
  });

  test.for([
    ["learns", "00 00"],
    ["awaits a confirmation that has not left", "00 01"],
  ])("gives a peer 30 s while it %s", ([, message]) => {
    const bench = Bench.established().feed(hex(message));
    expect(bench.runTo(29_750).end).toBeUndefined();
    expect(bench.runTo(30_000).end?.code).toBe("PEER_SILENT");
  });

  test("goes back to 7 s once both lessons are confirmed", () => {
    const bench = Bench.established().feed(hex("00 00  00 02  00 03")).runTo(10_000);
    expect(bench.sent()).toEqual(hex("00 03"));
    expect(bench.runTo(16_750).end).toBeUndefined();
    expect(bench.runTo(17_000).peer.events).toEqual(["resync", "partial", "confirmed", "closed"]);
  });

  test.for([
    ["01 00", "PEER_PROTOCOL_ERROR"],
    ["01 01", "PEER_SIZE_LIMIT"],
  ])("ends on the error %s with %s, and sends nothing more", ([message, code]) => {
    const bench = Bench.established().feed(hex(message));
    const { output } = bench.peer;
    output.requestResync();
    output.acknowledge(1, 1);
    output.table(1, table("t", "ip", 4, "gpc0")).update(1, entryOf(u32(1), [1]));
    expect([bench.end?.code, bench.sent().length]).toEqual([code, 0]);
  });

  test("holds one acknowledgement per table while blocked, in order with control messages", () => {
    const bench = Bench.established();
    const { output } = bench.peer;
    bench.session.setBlocked(true);
    for (let id = 1; id <= 1000; id++) output.acknowledge(1 + (id % 2), id);
    output.requestResync();
    output.acknowledge(300, 0xffffffff);
    expect(bench.sent()).toEqual(
      Buffer.concat([
        ...[frame(0x84, 2, u32(999)), frame(0x84, 1, u32(1000))],
        ...[hex("00 00"), frame(0x84, 300, u32(0xffffffff))],
      ]),
    );
  });

  test("drops a peer that provokes 1 MiB of replies and reads none", () => {
    const lessonEnds = hex("0001".repeat(32_768));
    const bench = Bench.established().feed(...Array(16).fill(lessonEnds));
    expect(bench.end).toBeUndefined();
    expect(bench.feed(lessonEnds).end?.code).toBe("OUTPUT_OVERFLOW");
  });

  test("counts messages and bytes", () => {
    const bench = Bench.established().runTo(250).feed(hex("00 04  00 01"));
    bench.sent();
    expect(bench.session.counters).toEqual({
      messagesIn: 2,
      messagesOut: 2,
      bytesIn: HELLO.length + 4,
      bytesOut: 8,
      lastHeartbeatMs: 250,
    });
  });
});

test("the manual lists every code", () => {
  const manual = readFileSync(new URL("../../docs/log-codes.md", import.meta.url), "utf8");
  expect(Object.keys(CLOSE_MESSAGES).filter((code) => !manual.includes(`\`${code}\``))).toEqual([]);
});
