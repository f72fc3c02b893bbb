//! A Perfetto trace parses against Perfetto's schema, and its tracks, slices and flows are the graph's.

use std::collections::{BTreeMap, HashMap};

use anyhow::{Context, Result, bail, ensure};
use serde_json::Value;

use crate::harness::{Mode, Product, Program, RECORDING, Scratch, Suite, perfetto_packets};

pub fn register(suite: &mut Suite) {
    suite.add("perfetto::matches_the_graph", matches_the_graph);
}

#[derive(Default)]
struct Slice {
    category: String,
    name: String,
    end: Option<u64>,
}

#[derive(Default)]
struct Trace {
    /// By id, each thread's name and slices.
    tracks: BTreeMap<u64, (String, Vec<Slice>)>,
    /// By id, the node and time at which each starts, and at which it finishes.
    flows: BTreeMap<u64, [Vec<(String, u64)>; 2]>,
}

fn items(list: &Value) -> &[Value] {
    list.as_array().map_or(&[], Vec::as_slice)
}

fn text(value: &Value) -> &str {
    value.as_str().unwrap_or_default()
}

/// Protobuf's JSON has 64-bit numbers as strings.
fn number(value: &Value) -> Result<u64> {
    text(value).parse().with_context(|| format!("{value} is no number"))
}

fn first_word(name: &str) -> &str {
    name.split(' ').next().unwrap_or_default()
}

fn read(packets: &[Value]) -> Result<Trace> {
    let (mut trace, mut interned) = (Trace::default(), HashMap::new());
    for packet in packets {
        for (kind, entries) in packet["interned_data"].as_object().into_iter().flatten() {
            interned.extend(items(entries).iter().map(|entry| ((kind.as_str(), text(&entry["iid"])), &entry["name"])));
        }
        let (descriptor, event) = (&packet["track_descriptor"], &packet["track_event"]);
        if let Some(name) = descriptor["thread"]["thread_name"].as_str() {
            ensure!(trace.tracks.insert(number(&descriptor["uuid"])?, (name.into(), Vec::new())).is_none());
        }
        if event.is_null() {
            continue;
        }
        let look_up = |kind, id| interned.get(&(kind, text(id))).with_context(|| format!("{kind} has no {id}"));
        for annotation in items(&event["debug_annotations"]) {
            look_up("debug_annotation_names", &annotation["name_iid"])?;
            look_up("debug_annotation_string_values", &annotation["string_value_iid"])?;
        }
        let time = number(&packet["timestamp"])?;
        let (_, slices) = trace.tracks.get_mut(&number(&event["track_uuid"])?).context("an undeclared track")?;
        match (text(&event["type"]), slices.last_mut()) {
            ("TYPE_SLICE_END", Some(Slice { end: end @ None, .. })) => *end = Some(time),
            ("TYPE_SLICE_BEGIN", last) if last.as_ref().is_none_or(|last| last.end == Some(time)) => {
                let category = text(look_up("event_categories", &event["category_iids"][0])?).into();
                slices.push(Slice { category, name: text(&event["name"]).into(), end: None });
            }
            _ => bail!("a slice does not follow the one before: {packet}"),
        }
        let node = first_word(&slices.last().context("no slice")?.name);
        for (side, key) in ["flow_ids", "terminating_flow_ids"].into_iter().enumerate() {
            for flow in items(&event[key]) {
                trace.flows.entry(number(flow)?).or_default()[side].push((node.into(), time));
            }
        }
    }
    Ok(trace)
}

fn check(trace: &Trace, graph: &Value) -> Result<()> {
    ensure!(trace.tracks.len() == items(&graph["threads"]).len(), "not one track for each thread");
    for (name, slices) in trace.tracks.values() {
        let own = |node: &&Value| format!("T{}", node["thread"]) == first_word(name);
        let nodes = items(&graph["nodes"]).iter().filter(own);
        let expected: Vec<_> =
            nodes.flat_map(|node| [&node["id"], &node["end"]["name"]]).filter_map(Value::as_str).collect();
        let actual = slices.iter().map(|slice| match slice.category.as_str() {
            "node" => first_word(&slice.name),
            _ => slice.name.trim_start_matches("lock wait: ").split('(').next().unwrap_or_default(),
        });
        ensure!(actual.eq(expected), "the slices of {name} are not its nodes and calls");
        ensure!(slices.last().is_some_and(|last| last.end.is_some()), "{name} is left open");
    }

    let mut flows = Vec::new();
    for [starts, finishes] in trace.flows.values() {
        let ([(from, start)], [(to, finish)]) = (&starts[..], &finishes[..]) else {
            bail!("{starts:?} to {finishes:?}")
        };
        ensure!(start < finish, "the flow from {from} to {to} runs backwards");
        flows.push((from.as_str(), to.as_str()));
    }
    let thread = |node| text(node).split('.').next();
    let is_drawn = |edge: &&Value| {
        let is_certain = edge["exact"] == true && edge["granularity"] == "byte" && edge["libc"] == false;
        edge["kind"] == "sync" || is_certain
    };
    let edges = items(&graph["edges"]).iter().filter(is_drawn);
    let edges = edges.filter(|edge| edge["kind"] == "sync" || thread(&edge["from"]) != thread(&edge["to"]));
    let mut expected: Vec<_> = edges.map(|edge| (text(&edge["from"]), text(&edge["to"]))).collect();
    flows.sort_unstable();
    expected.sort_unstable();
    ensure!(!flows.is_empty() && flows == expected, "the flows are {flows:?}, not {expected:?}");
    Ok(())
}

fn matches_the_graph(scratch: &Scratch) -> Result<()> {
    let product = Product::new(scratch);
    product.run(Mode::AUTO, Program::build("subjects/neighbours.c")?.command(&[]))?.finish()?.succeeded()?;
    for filters in [&[][..], &["--edges", "data"], &["--threads", "0-2", "--nodes", "1-"]] {
        let ask = |format: &[&str]| product.ask(&[&["graph", RECORDING], format, filters].concat());
        ask(&["--perfetto", "-o", "trace"])?;
        let trace = read(&perfetto_packets(scratch, "trace")?)?;
        check(&trace, &serde_json::from_slice(&ask(&["--json"])?.stdout)?).with_context(|| format!("{filters:?}"))?;
        if filters.is_empty() {
            let slices = trace.tracks.values().flat_map(|(_, slices)| slices);
            let waits: Vec<_> = slices.filter(|slice| slice.category == "lock_wait").map(|slice| &slice.name).collect();
            // The threads may also meet at the mutex that keeps them in step.
            let planted: Vec<_> = waits.iter().filter(|name| !name.ends_with("(stages)")).collect();
            ensure!(planted == [&"lock wait: pthread_mutex_lock(busy)"], "the lock waits are {waits:?}");
        }
    }
    Ok(())
}
