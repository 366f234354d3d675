//! The MEMORY command, and the memory section of INFO.

use slotwise_commands::arguments::Options;
use slotwise_commands::{Args, Outcome, Stop, Store};
use slotwise_keyspace::reclaim;
use slotwise_resp::Reply;

use crate::clients::{Client, Handle};
use crate::execution::eviction;
use crate::fields::Fields;
use crate::node::Node;
use crate::system::{allocator, usage};

struct Breakdown {
    used: usize,
    peak: usize,
    resident: usize,
    at_start: usize,
    backlog: usize,
    clients: usize,
    aof: usize,
    lua: usize,
}

impl Breakdown {
    fn of(node: &mut Node) -> Breakdown {
        let used = allocator::used();
        node.memory.peak = node.memory.peak.max(used);
        Breakdown {
            used,
            peak: node.memory.peak,
            resident: usage::resident_bytes(),
            at_start: node.memory.at_start,
            backlog: node.history.backlog_bytes(),
            clients: node.clients.iter().map(Client::memory).sum(),
            aof: node.persistence.aof.unwritten(),
            lua: node.scripting.memory(),
        }
    }

    fn overhead(&self) -> usize {
        self.used.min(self.at_start + self.backlog + self.clients + self.aof + self.lua)
    }

    fn dataset(&self) -> usize {
        self.used - self.overhead()
    }

    fn fragmentation(&self) -> f64 {
        self.resident as f64 / self.used as f64
    }
}

fn human(bytes: usize) -> String {
    match bytes.max(1).ilog2() as usize / 10 {
        0 => format!("{bytes}B"),
        power => format!(
            "{:.2}{}",
            bytes as f64 / (1u64 << (10 * power)) as f64,
            &"KMGTPE"[power - 1..power]
        ),
    }
}

pub fn section(node: &mut Node, fields: &mut Fields) {
    let memory = Breakdown::of(node);
    for (name, bytes) in [
        ("used_memory", memory.used),
        ("used_memory_rss", memory.resident),
        ("used_memory_peak", memory.peak),
        ("total_system_memory", usage::machine_bytes()),
        ("used_memory_lua", memory.lua),
        ("used_memory_vm_total", memory.lua),
        ("maxmemory", node.settings.maxmemory as usize),
    ] {
        fields.add(name, bytes).add(&format!("{name}_human"), human(bytes));
    }
    fields
        .add("used_memory_overhead", memory.overhead())
        .add("used_memory_startup", memory.at_start)
        .add("used_memory_dataset", memory.dataset())
        .add("maxmemory_policy", node.settings.maxmemory_policy.name())
        .add("mem_fragmentation_ratio", format!("{:.2}", memory.fragmentation()))
        .add("mem_fragmentation_bytes", memory.resident as i64 - memory.used as i64)
        .add(
            "mem_not_counted_for_evict",
            eviction::not_counted(&node.history, &node.persistence.aof, &node.settings),
        )
        .add("mem_replication_backlog", memory.backlog)
        .add("mem_total_replication_buffers", memory.backlog)
        .add("mem_clients_normal", memory.clients)
        .add("mem_aof_buffer", memory.aof)
        .add("mem_allocator", "jemalloc")
        .add("allocator_frag_bytes", allocator::wasted())
        .flag("active_defrag_running", node.memory.defrag.is_running())
        .add("lazyfree_pending_objects", reclaim::pending())
        .add("lazyfreed_objects", reclaim::freed());
    node.scripting.report(fields);
}

pub fn usage(store: &mut Store, args: Args, reply: &mut Reply) -> Outcome {
    let mut options = Options::new(&args[3..]);
    while options.accept("samples") {
        usize::try_from(options.int()?).or(Err(Stop::SYNTAX))?;
    }
    options.end()?;
    match store.peek(args[2]) {
        Some(entry) => reply.count(entry.memory()),
        None => reply.null(),
    }
    Ok(())
}

pub fn stats(node: &mut Node, _: Handle, _: Args, reply: &mut Reply) -> Outcome {
    let (memory, keys) = (Breakdown::of(node), node.store.keyspace.len());
    let sizes = [
        ("peak.allocated", memory.peak),
        ("total.allocated", memory.used),
        ("startup.allocated", memory.at_start),
        ("replication.backlog", memory.backlog),
        ("clients.normal", memory.clients),
        ("aof.buffer", memory.aof),
        ("lua.caches", memory.lua),
        ("overhead.total", memory.overhead()),
        ("keys.count", keys),
        ("keys.bytes-per-key", memory.dataset().checked_div(keys).unwrap_or(0)),
        ("dataset.bytes", memory.dataset()),
    ];
    reply.map(sizes.len() + 1);
    sizes.into_iter().for_each(|(name, size)| reply.field(name).count(size));
    reply.field("fragmentation").double(memory.fragmentation());
    Ok(())
}

pub fn doctor(node: &mut Node, _: Handle, _: Args, reply: &mut Reply) -> Outcome {
    const NOTICEABLE: usize = 32 << 20;
    let memory = Breakdown::of(node);
    let findings = [
        (
            memory.resident > memory.used * 3 / 2 + NOTICEABLE,
            "The process holds far more memory than it uses. MEMORY PURGE returns what it can.\n",
        ),
        (memory.clients > NOTICEABLE, "Clients have large buffers. CLIENT LIST shows which.\n"),
        (
            node.history.excess_backlog(&node.settings) > NOTICEABLE,
            "A replica is far behind. INFO replication shows which.\n",
        ),
    ];
    let report: String =
        findings.into_iter().filter_map(|(found, advice)| found.then_some(advice)).collect();
    reply.text(if report.is_empty() { "Nothing is unusual.\n" } else { &report });
    Ok(())
}

pub fn allocator_stats(node: &mut Node, _: Handle, _: Args, reply: &mut Reply) -> Outcome {
    let memory = Breakdown::of(node);
    reply.text(format!("jemalloc\nAllocated: {}, resident: {}\n", memory.used, memory.resident));
    Ok(())
}

pub fn purge(reply: &mut Reply) -> Outcome {
    allocator::purge();
    reply.ok();
    Ok(())
}
