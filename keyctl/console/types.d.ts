// The parts of the API's replies that the console reads. /openapi.json describes all of them.

export type Drops = Record<string, number>;

export interface Access {
  subject?: string;
  write: boolean;
}

export interface Channels {
  rtp?: string | null;
  rtcp?: string | null;
  floor?: string | null;
}

export interface CallSummary extends Channels {
  id: string;
  group?: string;
  private?: { initiator: string };
  media: string;
  floor_control: "server" | "external" | "none";
  leg_count: number;
  node?: string;
  created?: string;
  last_packet?: string;
  status?: { talkers: string[]; queue: string[]; received: number; sent: number; drops: Drops };
}

export interface CallPage {
  calls: CallSummary[];
  next: string | null;
}

export interface Call extends CallSummary {
  codec?: string;
  follow_grants: boolean;
  legs: Record<string, Leg>;
  status_unavailable?: string;
  diagnosis?: string;
}

export interface Leg extends Channels {
  id: string;
  user?: string;
  alias?: string;
  group?: string;
  srtp?: "none" | { suite: string };
  floor_key?: string;
  priority: number;
  emergency: boolean;
  receive_only: boolean;
  trunk: boolean;
  controller: boolean;
  multicast?: object;
  status?: {
    learnt: Channels;
    received: number;
    sent: number;
    drops: Drops;
    media_key: string | null;
    floor_key: string | null;
    streams: { packets: number; lost: number; jitter_ms: number; idle_ms: number }[];
  };
  status_unavailable?: string;
  diagnosis?: string;
}

export interface Key {
  type: string;
  key_id: string;
  state: "pending" | "active" | "retiring" | "expired" | "revoked";
  origin: string;
  user?: string;
  groups?: string[];
  activation: string;
  until?: string;
}

export interface KeyPage {
  keys: Key[];
  next: string | null;
}

export interface Load {
  calls: number;
  legs: number;
  free_calls: number;
  busy: number;
  draining: boolean;
}

export interface Health {
  failing: boolean;
  detail?: string;
}

export interface Status {
  version: string;
  relay: {
    connected: boolean;
    detail?: string;
    info?: { advertised: string[]; io: string; workers: number };
    load?: Load;
  };
  kms?: Health;
  token?: Health;
  calls: number;
  sessions: number;
  keys: number;
  groups: number;
  troubles: { kind: string; detail: string; advice: string }[];
}

export interface ClusterNode {
  name: string;
  live: boolean;
  version: string;
  advertised: string[];
  standby: boolean;
  load?: Load;
}

export interface Cluster {
  node: string;
  quorum: boolean;
  serving: boolean;
  nodes: ClusterNode[];
}

export interface ApiEvent {
  type: string;
  time: string;
  call?: string;
  leg?: string;
  user?: string;
  alias?: string;
  emergency?: boolean;
  cause?: number | string;
  [field: string]: unknown;
}
