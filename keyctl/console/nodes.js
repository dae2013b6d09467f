// The page of nodes and their load: those of a cluster, or the only one.

import { isRefusal } from "./api.js";
import { html, update } from "./dom.js";
import { Poller } from "./live.js";
import { badge, banner, facts, faint, heading, lines, name, table } from "./widgets.js";
import { count } from "./words.js";

/** @import { Cluster, ClusterNode, Health, Status } from "./types.d.ts" */
/** @import { Context } from "./widgets.js" */

/** @param {Context} context */
export function nodesPage({ api, signal }) {
  const content = html("div");
  let mayBeCluster = true;

  async function load() {
    /** @type {Status} */
    const status = await api.get(["status"]);
    /** @type {Cluster | undefined} */
    let cluster;
    try {
      if (mayBeCluster) cluster = await api.get(["cluster"]);
    } catch (error) {
      if (!isRefusal(error, 404)) throw error;
      mayBeCluster = false;
    }
    return { status, cluster };
  }

  const poller = new Poller(signal, load, ({ status, cluster }) => {
    update(
      content,
      cluster?.quorum === false &&
        banner("bad", "This node reaches no quorum of etcd. The list is what it last saw."),
      cluster?.serving === false && banner("bad", "This node is fenced: its relay may not send."),
      html(
        "div",
        { class: "card" },
        nodeTable(cluster?.nodes ?? [onlyNode(status)], cluster?.node),
      ),
      html("h2", {}, "This sidecar"),
      sidecar(status),
    );
  });
  return [html("div", { class: "toolbar" }, heading("Nodes")), poller.notice, content];
}

/**
 * @param {Status} status
 * @returns {ClusterNode}
 */
function onlyNode({ version, relay }) {
  const advertised = relay.info?.advertised ?? [];
  return { name: location.host, live: true, standby: false, version, advertised, load: relay.load };
}

/**
 * @param {ClusterNode[]} nodes
 * @param {string | undefined} own
 */
function nodeTable(nodes, own) {
  return table({
    label: "Nodes",
    rows: nodes,
    key: (node) => node.name,
    empty: "No node is known.",
    columns: [
      {
        title: "Node",
        cell: (node) => [name(node.name), node.name === own && faint(" (this one)")],
      },
      { title: "State", kind: "tight", cell: state },
      { title: "Version", cell: (node) => node.version },
      { title: "Media address", cell: (node) => lines(...node.advertised) },
      { title: "Calls", kind: "number", cell: ({ load }) => load && count(load.calls) },
      { title: "Legs", kind: "number", cell: ({ load }) => load && count(load.legs) },
      {
        title: "Ports for more calls",
        kind: "number",
        cell: ({ load }) => load && count(load.free_calls),
      },
      { title: "Busiest worker", kind: "tight", cell: ({ load }) => load && busy(load.busy) },
    ],
  });
}

/** @param {ClusterNode} node */
function state({ live, standby, load }) {
  if (!live) return badge("bad", "lost");
  if (!load) return badge("bad", "no relay");
  if (load.draining) return badge("warn", "draining");
  return standby ? badge("plain", "standby") : badge("good", "serving");
}

/** @param {number} share Of its time, from 0 to 1. */
function busy(share) {
  const meter = { value: share, low: 0.6, high: 0.85, optimum: 0, "aria-label": "Busiest worker" };
  return [html("meter", meter), ` ${Math.round(100 * share)} %`];
}

/** @param {Status} status */
function sidecar(status) {
  /** @param {Health | undefined} health */
  const health = (health) => health && (health.failing ? badge("bad", "failing") : "working");
  const { info } = status.relay;
  return facts({
    Version: status.version,
    "Relay's I/O": info?.io,
    Workers: info && count(info.workers),
    Calls: count(status.calls),
    "Pre-established sessions": count(status.sessions),
    Keys: count(status.keys),
    "Group documents": count(status.groups),
    "Key management server": health(status.kms),
    "Own access token": health(status.token),
  });
}
