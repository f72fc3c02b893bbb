// The JSON document that `src/lib.rs` puts in the page, as far as the script reads it.

export interface Source {
  function: string | null;
  file: string | null;
  line: number | null;
  place: string | null;
}

export interface Lane {
  /** An index into the summary's threads. */
  thread: number;
  first: number;
  count: number;
  /** The number in the name of its first node. */
  index: number;
}

export interface Thread {
  thread: number;
  name: string | null;
  routine: string | null;
  ending: string;
  place: string | null;
  waiting: object | null;
}

export interface Summary {
  program: string;
  signal: number | null;
  exit_status: number | null;
  memory: string;
  threads: number;
  nodes: number;
  damage: string[];
  warnings: string[];
  thread_list: Thread[];
  lock_cycles: { thread: number; call: string; object_name: string; waits_for: number }[][];
  inputs: FileUse[];
  outputs: FileUse[];
}

export interface FileUse {
  path: string;
  bytes: number;
  mapped_bytes: number;
}

export type Step = { count: number } & (
  | { kind: "line"; file: string; line: number; inlined: string | null }
  | { kind: "call"; function: string; how: string; flow: Step[] }
  | { kind: "gap"; reason: string }
);

export interface Path {
  id: string;
  instructions: number;
  branches: number;
  flow: Step[];
}

interface Amount {
  lines: number;
  possible_lines: number;
}

export interface Sharing {
  matrix: (Amount & { from: number; to: number })[];
  objects: (Amount & { symbol: string; writers: number[]; readers: number[] })[];
  false_sharing: {
    symbol: string;
    clashes: number;
    accesses: (Source & { thread: number; kind: string; symbol: string })[];
  }[];
  unsettled_lines: number;
  loose_pages: number;
  locks: (Source & {
    symbol: string;
    attempts: number;
    contended: number;
    wait_nanoseconds: number | null;
    threads: number[];
  })[];
}

export type Lock = Source & { symbol: string };

export interface Access extends Source {
  thread: number;
  node: string;
  kind: string;
  operation: string | null;
  locks: Lock[];
}

export interface Race {
  symbol: string;
  offset: number;
  count: number;
  reason: string | null;
  accesses: Access[];
}

export interface Races {
  races: Race[];
  possible: Race[];

  inversions: { steps: { thread: number; node: string; holds: Lock; takes: Lock }[] }[];
  notes: string[];
}

export interface Facts {
  summary: Summary;
  outcome: string;
  /** The lines that `inspector info` prints. */
  report: string[];
  /** By thread. */
  fates: string[];
  lanes: Lane[];
  /** In nanoseconds. */
  end: number;
  agedOut: boolean;
  omissions: string[];
  names: string[];
  places: Source[];
  calls: { name: string; place: number; error: number | null; locking: boolean }[];
  sources: { file: string; lines: [number, string][]; changed: boolean }[];
  /** Null if no branches were recorded. */
  paths: Path[] | null;
  /** A string says why an analysis failed. */
  sharing: Sharing | string;
  races: Races | string;
}
