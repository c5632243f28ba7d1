// Files on which the reader and `haproxy -c` must agree, one character per byte.
import { fileURLToPath } from "node:url";
import type { ErrorCode } from "../../../src/config/haproxy/model.js";

export const FIXTURES = fileURLToPath(new URL("../../../fixtures/configs", import.meta.url));

/** `haproxy -c` fails for a file with no listener. */
export function withFrontend(text: string): string {
  return `${text}\nfrontend last\n  bind 127.0.0.1:8080\n`;
}

const PEERS = "peers p\n  peer lb1 127.0.0.1:1024\n";
const table = (args: string) => `${PEERS}  table t ${args}`;
const store = (list: string) => table(`type ip size 1 store ${list}`);
const utf16 = Buffer.from("global\n", "utf16le").toString("latin1");

export const ACCEPTED = [
  "# caf\xe9 \xff\r\nglobal\r\n\tmaxconn 10\r",
  "global\n  description it\\'s \"a # b\" '$' \\d",
  ".if 0\n.if nonsense(\n.nonsense\nnonsense\n.endif\n.endif",
  "peers p\nbind :1024\nserver lb1\nserver b [::1]:1025\nno log\ndisabled",
  "peers p\n  peer lb1 /tmp/peer.sock",
  `${PEERS}resolvers r\n  nameserver a 127.0.0.1:53\ncache c\n  total-max-size 1`,
  table("type ip size 1 expire 2147483647 store"),
  store("gpc0,gpc0(1)"),
  "backend b\n  disabled\n  stick-table type ip size 1 peers nowhere\n  stick on src table none",
];

export const REFUSED: [code: ErrorCode, line: number, cause: string, text: string][] = [
  ["CFG_ENCODING", 1, "byte-order mark,", "\xef\xbb\xbfglobal"],
  ["CFG_ENCODING", 1, "UTF-16", `\xff\xfe${utf16}`],
  ["CFG_ENCODING", 1, "UTF-16", utf16],
  ["CFG_ENCODING", 2, "NUL", "global\n  maxconn 1\0 0"],
  ["CFG_SYNTAX", 2, "no-break space", "backend b\n\xc2\xa0stick-table type ip size 1"],
  ["CFG_SYNTAX", 1, "outside any section", "maxconn 1"],
  ["CFG_SYNTAX", 2, "quote is not closed", "global\n  description it's"],
  ["CFG_SYNTAX", 3, "quote is not closed", 'global\n.if 0\n  description "a\n.endif'],
  ["CFG_SYNTAX", 2, "column 15: \\x needs", "global\n  description \\xg0"],
  ["CFG_SYNTAX", 2, "${NAME-default}", 'global\n  description "${A:-b}"'],
  ["CFG_SYNTAX", 2, "${NAME-default}", 'global\n  description "a$"'],
  ["CFG_SYNTAX", 1, "unknown directive", ".include a"],
  ["CFG_SYNTAX", 1, "needs a name", "peers a/b"],
  ["CFG_SYNTAX", 3, '"tabel"', `${PEERS}  tabel t type ip size 1`],
  ["CFG_CONDITION", 1, "no .endif", ".if 1"],
  ["CFG_CONDITION", 1, "no .if", ".endif"],
  ["CFG_CONDITION", 3, "cannot follow .else", ".if 1\n.else\n.elif 1\n.endif"],
  ["CFG_CONDITION", 1, 'found "true"', ".if true\n.endif"],
  ["CFG_CONDITION", 1, "expected )", ".if (1\n.endif"],
  ["CFG_CONDITION", 1, "two arguments", ".if streq(a)\n.endif"],
  ["CFG_ALERT", 1, "set A", '.alert "set A"'],
  ["CFG_BAD_PEER", 3, "both bind and peer", `${PEERS}  bind :1025`],
  ["CFG_BAD_PEER", 2, "not a host and a port", "peers p\n  peer lb1 127.0.0.1:70000"],
  ["CFG_BAD_PEER", 2, "not a host and a port", "peers p\n  peer lb1 127.0.0.1"],
  ["CFG_BAD_PEER", 2, "UNSET is not set", "peers p\n  bind 127.0.0.1:${UNSET}"],
  ["CFG_BAD_PEER", 2, "goes on a bind line", "peers p\n  server lb1 127.0.0.1:1024"],
  ["CFG_BAD_PEER", 3, "above 0", `${PEERS}  shards 0`],
  ["CFG_BAD_TABLE", 3, "needs a size", table("type ip")],
  ["CFG_BAD_TABLE", 3, "needs a type", table("size 1")],
  ["CFG_BAD_TABLE", 3, "UNSET is not set", table('type ip size "$UNSET"')],
  ["CFG_BAD_TABLE", 3, '"1.5m"', table("type ip size 1.5m")],
  ["CFG_BAD_TABLE", 3, "below 4g", table("type ip size 4g")],
  ["CFG_BAD_TABLE", 3, "24.8 days", table("type ip size 1 expire 25d")],
  ["CFG_BAD_TABLE", 3, '"1H"', table("type ip size 1 expire 1H")],
  ["CFG_BAD_TABLE", 3, "straight after", table("type string size 1 len 8")],
  ["CFG_BAD_TABLE", 3, "belongs to", table("type ip size 1 peers p")],
  ["CFG_BAD_TABLE", 3, "has no spaces", store("gpc0, gpc1")],
  ["CFG_BAD_TABLE", 3, "not closed", store("gpc_rate(2, 1s)")],
  ["CFG_BAD_TABLE", 3, "not a data type", store("gpc2")],
  ["CFG_BAD_TABLE", 3, "period of conn_rate", store("conn_rate")],
  ["CFG_BAD_TABLE", 3, "1 to 100", store("gpc(101)")],
  ["CFG_BAD_TABLE", 3, "too many", store("gpc0(1)")],
  ["CFG_BAD_TABLE", 3, "both gpt and gpt0", store("gpt0,gpt(1)")],
  ["CFG_BAD_TABLE", 2, "defaults", "defaults\n  stick-table type ip size 1"],
  ["CFG_BAD_TABLE", 4, "key type", `${store("gpc0")}\n  table u type ipv6 size 1 write-to p/t`],
  ["CFG_DUPLICATE", 3, "haproxy.cfg:1", `${PEERS}peers p`],
  ["CFG_DUPLICATE", 3, "the peer", `${PEERS}  peer lb1 127.0.0.1:1025`],
  ["CFG_UNKNOWN_NAME", 2, '"q"', "backend b\n  stick-table type ip size 1 peers q"],
  ["CFG_UNKNOWN_NAME", 3, "write-to", table("type ip size 1 write-to p/u")],
  ["CFG_UNKNOWN_NAME", 5, 'mean "p/t"', `${store("gpc0")}\nbackend b\n  stick on src table t`],
  ["CFG_UNKNOWN_NAME", 2, "of its own", "backend b\n  tcp-request content track-sc0 src"],
  ["CFG_UNKNOWN_NAME", 1, "defaults", "backend b from d"],
];

/** 2.6.12 lets these through. */
export const REFUSED_FROM_3: typeof REFUSED = [
  ["CFG_DUPLICATE", 4, "haproxy.cfg:3", `${store("gpc0")}\n  table t type ip size 1`],
  ["CFG_DUPLICATE", 5, 'peer "a"', `${store("gpc0")}\n  peer a 127.0.0.1:1\n  peer a 127.0.0.1:2`],
];

export const CONDITIONS = String.raw`
  0
  -1
  0x0
  0x10
  ""
  "$UNSET"
  !!1
  ! 0 && 0
  1 || 0 && 0
  ( 1 || 0 ) && 0
  defined(A)
  defined(UNSET)
  streq("$A","x y")
  streq("$UNSET",)
  strneq("$HAPROXY_LOCALPEER",lb1)
  streq('"a,b"',"'a,b'")
  streq("$HAPROXY_BRANCH",3.2)
  version_atleast(2.6)
  version_atleast(2.10)
  version_atleast(3.0.1)
  version_before(3.2-dev1)
  version_before(3)
  feature(OPENSSL)
  feature(KQUEUE)
  openssl_version_atleast(1.1.1)`
  .trim()
  .split("\n");
