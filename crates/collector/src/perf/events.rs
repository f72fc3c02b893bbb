//! Opens the same events on each processor, with one buffer for the records of all.

use std::{fs, io};

use inspector_format::PAGE_SIZE;
use inspector_format::perf::{
    ACCESS_TYPE, Attribute, Purpose, SAMPLE_TYPE, SAMPLED_REGISTERS, SIDEBAND_TYPE, TraceSetup,
};
use perf_event_open_sys::bindings::{
    PERF_ATTR_SIZE_VER6, PERF_COUNT_SW_DUMMY, PERF_COUNT_SW_PAGE_FAULTS, PERF_TYPE_SOFTWARE, perf_event_attr,
};

use super::pebs::Pebs;
use crate::sys::perf::{Event, Mappings, Target, attribute_bytes};

/// The most that the buffers take, for one processor and for all: records, then packets.
const RECORD_BYTES: (usize, usize) = (2 << 20, 64 << 20);
const AUX_BYTES: (usize, usize) = (16 << 20, 512 << 20);

/// What to capture.
#[derive(Debug, Clone, Copy, Default)]
pub struct Wanted {
    pub faults: bool,
    pub trace: Option<TraceSetup>,
    pub pebs: Option<Pebs>,
    /// The most bytes of packets that may be kept, if the kernel is to overwrite older ones.
    pub newest_packets: Option<usize>,
}

pub struct Events {
    pub processor: u32,
    /// The first owns the buffers, and is the trace if there is one.
    pub events: Vec<Event>,
    pub mappings: Mappings,
}

pub fn attribute(purpose: Purpose, trace: Option<&TraceSetup>) -> perf_event_attr {
    let mut attribute = perf_event_attr {
        type_: PERF_TYPE_SOFTWARE,
        size: PERF_ATTR_SIZE_VER6,
        config: PERF_COUNT_SW_DUMMY.into(),
        sample_type: SIDEBAND_TYPE,
        // The kernel's own clock cannot always be related to the time stamp counter. This one is the recording's.
        clockid: libc::CLOCK_MONOTONIC_RAW,
        ..Default::default()
    };
    attribute.sample_period = 1;
    let mut flags = vec![
        perf_event_attr::set_disabled as fn(&mut _, _),
        perf_event_attr::set_exclude_kernel,
        perf_event_attr::set_exclude_hv,
        perf_event_attr::set_sample_id_all,
        perf_event_attr::set_use_clockid,
    ];
    match (purpose, trace) {
        (Purpose::Trace, Some(trace)) => (attribute.type_, attribute.config) = (trace.pmu_type, trace.config),
        (Purpose::Faults, _) => {
            (attribute.config, attribute.sample_type) = (PERF_COUNT_SW_PAGE_FAULTS.into(), SAMPLE_TYPE)
        }
        (Purpose::Accesses, _) => {
            (attribute.sample_type, attribute.sample_regs_intr) = (ACCESS_TYPE, SAMPLED_REGISTERS);
            attribute.set_precise_ip(2);
        }
        _ => flags.extend([
            perf_event_attr::set_context_switch as fn(&mut _, _),
            perf_event_attr::set_mmap,
            perf_event_attr::set_mmap2,
            perf_event_attr::set_comm,
            perf_event_attr::set_comm_exec,
            perf_event_attr::set_task,
        ]),
    }
    flags.iter().for_each(|set| set(&mut attribute, 1));
    attribute
}

/// Opens and enables the events. The allowance of locked memory is shared and unknown, so the buffers shrink to fit.
pub fn open(wanted: &Wanted, target: Target<'_>) -> io::Result<(Vec<Attribute>, Vec<Events>)> {
    const MOST_HALVINGS: u32 = 8;
    let purposes =
        [(Purpose::Trace, wanted.trace.is_some()), (Purpose::Sideband, true), (Purpose::Faults, wanted.faults)];
    let purposes = purposes.into_iter().filter(|&(_, is_wanted)| is_wanted);
    let mut attributes: Vec<_> = purposes.map(|(it, _)| (it, attribute(it, wanted.trace.as_ref()))).collect();
    attributes.extend(wanted.pebs.iter().flat_map(Pebs::attributes).map(|attribute| (Purpose::Accesses, attribute)));
    attributes.iter_mut().for_each(|(_, attribute)| attribute.set_inherit(matches!(target, Target::Task(_)).into()));
    let processors = parse_list(&fs::read_to_string("/sys/devices/system/cpu/online")?);
    let open_on = |&processor: &u32| -> io::Result<Vec<Event>> {
        attributes.iter().map(|&(_, attribute)| Event::open(attribute, target, Some(processor))).collect()
    };
    let events = processors.iter().map(open_on).collect::<io::Result<Vec<_>>>()?;

    let map_all = |halvings: u32| -> io::Result<Vec<Mappings>> {
        let size = |(each, all): (usize, usize)| {
            (1 << each.min(all / processors.len()).max(1).ilog2() >> halvings).max(PAGE_SIZE as usize)
        };
        let map = |events: &Vec<Event>| {
            let mut mappings = Mappings::of(&events[0], size(RECORD_BYTES))?;
            if wanted.trace.is_some() {
                let limits = wanted.newest_packets.map_or(AUX_BYTES, |bytes| (AUX_BYTES.1, bytes));
                mappings.add_aux(&events[0], size(limits), wanted.newest_packets.is_some())?;
            }
            Ok(mappings)
        };
        events.iter().map(map).collect()
    };
    let mappings = (1..=MOST_HALVINGS).fold(map_all(0), |so_far, halvings| so_far.or_else(|_| map_all(halvings)))?;
    events.iter().try_for_each(|events| events[1..].iter().try_for_each(|event| event.share_buffer_of(&events[0])))?;
    // The trace last, so that the sideband covers all of it.
    events.iter().flat_map(|events| events.iter().rev()).try_for_each(|event| event.set_enabled(true))?;

    let describe = |(index, (purpose, attribute)): (usize, &(Purpose, perf_event_attr))| {
        let ids = events.iter().map(|events| events[index].id()).collect::<io::Result<_>>()?;
        Ok(Attribute { purpose: *purpose, bytes: attribute_bytes(attribute)[..attribute.size as usize].to_vec(), ids })
    };
    let attributes = attributes.iter().enumerate().map(describe).collect::<io::Result<_>>()?;
    let all = processors.into_iter().zip(events).zip(mappings);
    Ok((attributes, all.map(|((processor, events), mappings)| Events { processor, events, mappings }).collect()))
}

/// Reads a list like `0-3,8`.
pub fn parse_list(text: &str) -> Vec<u32> {
    let range = |part: &str| {
        let (first, last) = part.split_once('-').unwrap_or((part, part));
        Some(first.parse().ok()?..=last.parse().ok()?)
    };
    text.trim().split(',').filter_map(range).flatten().collect()
}

/// The cause of a failure, and the remedy.
pub fn explain(error: &io::Error) -> String {
    let remedy = match error.raw_os_error() {
        Some(libc::EACCES | libc::EPERM) => {
            "perf events are forbidden here: set kernel.perf_event_paranoid to 2 or less, raise `ulimit -l`, or allow \
             perf_event_open in the container's seccomp profile"
        }
        Some(libc::EBUSY) => "another tracer is using the processor",
        Some(libc::EMFILE | libc::ENFILE) => "raise `ulimit -n`",
        Some(libc::ENOMEM) => "free some memory",
        _ => "this kernel does not offer the event",
    };
    format!("{error}; {remedy}")
}

#[cfg(test)]
mod tests {
    #[test]
    fn offline_processors_are_skipped() {
        assert_eq!(super::parse_list("0-2,5,8-9\n"), [0, 1, 2, 5, 8, 9]);
    }
}
