//! The latency monitor: delays over a threshold, by their cause.

use std::collections::{BTreeMap, VecDeque};
use std::time::Duration;

use slotwise_commands::arguments::text;
use slotwise_commands::{Args, Outcome, Stop};
use slotwise_host::time;
use slotwise_resp::Reply;
use slotwise_settings::Settings;

use super::Stats;
use crate::table::Table;

const KEPT: usize = 160;

#[derive(Default)]
struct Series {
    /// Unix seconds, and the longest delay in each, in milliseconds.
    samples: VecDeque<(i64, i64)>,
    worst: i64,
}

#[derive(Default)]
pub struct Latency(BTreeMap<&'static str, Series>);

impl Latency {
    pub fn note(&mut self, cause: &'static str, delay: Duration, settings: &Settings) {
        let millis = delay.as_millis() as i64;
        if !(1..=millis as u64).contains(&settings.latency_monitor_threshold) {
            return;
        }
        let (series, now) = (self.0.entry(cause).or_default(), time::unix_seconds());
        let earlier =
            series.samples.pop_back_if(|(time, _)| *time == now).map_or(0, |(_, millis)| millis);
        series.samples.push_back((now, millis.max(earlier)));
        series.samples.drain(..series.samples.len().saturating_sub(KEPT));
        series.worst = series.worst.max(millis);
    }
}

pub fn latest(stats: &Stats, reply: &mut Reply) -> Outcome {
    reply.array(stats.latency.0.len());
    for (cause, series) in &stats.latency.0 {
        let (time, millis) = series.samples.back().copied().unwrap_or_default();
        reply.array(4);
        reply.bulk(cause);
        [time, millis, series.worst].into_iter().for_each(|number| reply.int(number));
    }
    Ok(())
}

pub fn history(stats: &Stats, args: Args, reply: &mut Reply) -> Outcome {
    let series = stats.latency.0.get(&*text(args[2]));
    reply.array(series.map_or(0, |series| series.samples.len()));
    for &(time, millis) in series.into_iter().flat_map(|series| &series.samples) {
        reply.array(2);
        reply.int(time);
        reply.int(millis);
    }
    Ok(())
}

pub fn graph(stats: &Stats, now: i64, args: Args, reply: &mut Reply) -> Outcome {
    let (cause, second) = (text(args[2]), now / 1000);
    let series = stats
        .latency
        .0
        .get(&*cause)
        .ok_or_else(|| Stop::error(format!("ERR No samples available for event '{cause}'")))?;
    let delays = || series.samples.iter().map(|&(_, millis)| millis);
    let (high, low) = (delays().max().unwrap_or(1), delays().min().unwrap_or(0));
    let bar = |&(time, millis): &(i64, i64)| {
        format!(
            "{:>6}s ago {:<50} {millis} ms\n",
            second - time,
            "#".repeat((millis * 50 / high) as usize)
        )
    };
    let bars: String = series.samples.iter().map(bar).collect();
    reply.text(format!(
        "{cause} - high {high} ms, low {low} ms (all time high {} ms)\n{bars}",
        series.worst
    ));
    Ok(())
}

pub fn doctor(stats: &Stats, settings: &Settings, reply: &mut Reply) -> Outcome {
    let describe = |(cause, series): (&&str, &Series)| {
        format!("{cause}: {} delays, the worst of {} ms.\n", series.samples.len(), series.worst)
    };
    reply.text(match (stats.latency.0.is_empty(), settings.latency_monitor_threshold) {
        (true, 0) => {
            "The latency monitor is off. Set latency-monitor-threshold to turn it on.\n".into()
        }
        (true, threshold) => format!("No delay has reached {threshold} ms.\n"),
        (false, _) => {
            stats.latency.0.iter().map(describe).collect::<String>()
                + "SLOWLOG GET shows the slow commands.\n"
        }
    });
    Ok(())
}

pub fn reset(stats: &mut Stats, args: Args, reply: &mut Reply) -> Outcome {
    let before = stats.latency.0.len();
    stats.latency.0.retain(|cause, _| args.len() > 2 && !args[2..].contains(&cause.as_bytes()));
    reply.count(before - stats.latency.0.len());
    Ok(())
}

pub fn histogram(stats: &Stats, table: &'static Table, args: Args, reply: &mut Reply) -> Outcome {
    let named = |name: &str| {
        args[2..].iter().any(|given| {
            [name, name.split('|').next().unwrap_or(name)].contains(&&*text(given).to_lowercase())
        })
    };
    let all = table.all().iter().map(|command| command.spec.name).zip(&stats.commands);
    let chosen: Vec<_> =
        all.filter(|(name, used)| used.calls > 0 && (args.len() == 2 || named(name))).collect();
    reply.map(chosen.len());
    for (name, used) in chosen {
        reply.field(name).map(2);
        reply.field("calls").int(used.calls as i64);
        let buckets = used.histogram.iter().enumerate().filter(|(_, count)| **count > 0);
        reply.field("histogram_usec").map(buckets.clone().count());
        buckets.fold(0, |before, (power, count)| {
            reply.int(1 << power);
            reply.int((before + count) as i64);
            before + count
        });
    }
    Ok(())
}
