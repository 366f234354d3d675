//! The virtual clock, and the threads that take turns under it.

use std::cell::{Cell, RefCell};
use std::cmp::Reverse;
use std::collections::{BinaryHeap, VecDeque};
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Wake, Waker};
use std::time::Duration;

use corosensei::stack::DefaultStack;
use corosensei::{Coroutine, CoroutineResult, Yielder};
use rustc_hash::FxHashMap;
use slotwise_host::machine::Work;

use crate::{Host, chance};

const STACK: usize = 1 << 20;
/// What one turn of a task costs.
const TURN: Duration = Duration::from_micros(2);
/// An event loop lets other threads run after this many turns.
const TURNS_IN_A_ROW: u32 = 16;

type Routine = Coroutine<(), (), (), DefaultStack>;

pub(crate) enum Event {
    Wake(Waker),
    Call(Box<dyn FnOnce()>),
}

struct Thread {
    host: Host,
    name: String,
    /// Absent while it runs.
    routine: Option<Routine>,
    yielder: *const Yielder<(), ()>,
    /// A task is absent while it runs.
    tasks: FxHashMap<u64, (Work, Waker)>,
    woken: VecDeque<u64>,
    /// The only thing that it waits for, if it is held and so runs no tasks.
    held_by: Option<u64>,
    /// Tasks that are to end at their next turn.
    ended: Vec<u64>,
    frozen_until: Duration,
}

#[derive(Default)]
struct Scheduler {
    threads: FxHashMap<u64, Thread>,
    runnable: Vec<u64>,
    doomed: Vec<Thread>,
    /// When each event is due, in nanoseconds, and its id.
    agenda: BinaryHeap<Reverse<(u64, u64)>>,
    events: FxHashMap<u64, Event>,
    last_id: u64,
}

thread_local! {
    static SCHEDULER: RefCell<Scheduler> = RefCell::default();
    static NOW: Cell<Duration> = const { Cell::new(Duration::ZERO) };
    static CURRENT: Cell<Option<(u64, Host)>> = const { Cell::new(None) };
    static STACKS: RefCell<Vec<DefaultStack>> = const { RefCell::new(Vec::new()) };
}

/// The time since the run began.
pub fn now() -> Duration {
    NOW.get()
}

/// None while the threads of a process that has ended are unwound.
pub(crate) fn current_host() -> Option<Host> {
    CURRENT.get().map(|(_, host)| host)
}

fn current() -> u64 {
    CURRENT.get().expect("a simulated thread is running").0
}

fn with<T>(act: impl FnOnce(&mut Scheduler) -> T) -> T {
    SCHEDULER.with_borrow_mut(act)
}

impl Scheduler {
    fn new_id(&mut self) -> u64 {
        self.last_id += 1;
        self.last_id
    }

    fn make_runnable(&mut self, thread: u64) {
        if !self.runnable.contains(&thread) {
            self.runnable.push(thread);
        }
    }

    fn wake(&mut self, id: u64, task: u64) {
        let Some(thread) = self.threads.get_mut(&id) else { return };
        if !thread.woken.contains(&task) {
            thread.woken.push_back(task);
        }
        if thread.held_by.is_none_or(|awaited| awaited == task) {
            self.make_runnable(id);
        }
    }
}

struct Alarm {
    thread: u64,
    task: u64,
}

impl Wake for Alarm {
    fn wake(self: Arc<Self>) {
        self.wake_by_ref();
    }

    fn wake_by_ref(self: &Arc<Self>) {
        with(|scheduler| scheduler.wake(self.thread, self.task));
    }
}

/// A new task of a thread, which has been woken once.
fn new_task(thread: u64) -> (u64, Waker) {
    let task = with(Scheduler::new_id);
    let waker = Waker::from(Arc::new(Alarm { thread, task }));
    waker.wake_by_ref();
    (task, waker)
}

pub(crate) fn plan(time: Duration, event: Event) {
    with(|scheduler| {
        let id = scheduler.new_id();
        scheduler.agenda.push(Reverse((time.as_nanos().try_into().unwrap_or(u64::MAX), id)));
        scheduler.events.insert(id, event);
    });
}

pub(crate) fn start_thread(host: Host, name: &str, work: Box<dyn FnOnce()>) {
    let stack = STACKS.with_borrow_mut(Vec::pop);
    let stack = stack.unwrap_or_else(|| DefaultStack::new(STACK).expect("memory for a stack"));
    let routine = Routine::with_stack(stack, |yielder, ()| {
        on_this_thread(|thread| thread.yielder = yielder);
        work();
    });
    with(|scheduler| {
        let id = scheduler.new_id();
        let thread = Thread {
            host,
            name: name.into(),
            routine: Some(routine),
            yielder: std::ptr::null(),
            tasks: FxHashMap::default(),
            woken: VecDeque::new(),
            held_by: None,
            ended: Vec::new(),
            frozen_until: Duration::ZERO,
        };
        scheduler.threads.insert(id, thread);
        scheduler.make_runnable(id);
    });
}

fn on_this_thread<T>(act: impl FnOnce(&mut Thread) -> T) -> T {
    with(|scheduler| act(scheduler.threads.get_mut(&current()).expect("the thread lives")))
}

pub(crate) fn suspend() {
    let yielder = on_this_thread(|thread| thread.yielder);
    // SAFETY: the yielder lives on the stack of the coroutine that is running, which is this one.
    unsafe { &*yielder }.suspend(());
}

pub(crate) fn spawn(work: Work) -> Box<dyn FnOnce()> {
    let id = current();
    let (task, waker) = new_task(id);
    on_this_thread(|thread| thread.tasks.insert(task, (work, waker)));
    Box::new(move || {
        with(|scheduler| {
            scheduler.threads.get_mut(&id).into_iter().for_each(|thread| thread.ended.push(task));
            scheduler.wake(id, task);
        })
    })
}

/// Holds the thread, and all its tasks, until the work is done.
pub(crate) fn hold(mut work: Pin<&mut dyn Future<Output = ()>>) {
    let (task, waker) = new_task(current());
    loop {
        on_this_thread(|thread| thread.woken.retain(|&woken| woken != task));
        if work.as_mut().poll(&mut Context::from_waker(&waker)).is_ready() {
            return on_this_thread(|thread| thread.held_by = None);
        }
        on_this_thread(|thread| thread.held_by = Some(task));
        suspend();
    }
}

pub(crate) fn event_loop(mut main: Pin<&mut dyn Future<Output = ()>>) {
    let (main_task, main_waker) = new_task(current());
    for turn in 1_u32.. {
        if turn.is_multiple_of(TURNS_IN_A_ROW) {
            with(|scheduler| scheduler.make_runnable(current()));
            suspend();
        }
        match on_this_thread(|thread| thread.woken.pop_front()) {
            None => suspend(),
            Some(task) if task != main_task => take_turn(task),
            Some(_) if main.as_mut().poll(&mut Context::from_waker(&main_waker)).is_ready() => {
                break;
            }
            Some(_) => {}
        }
    }
}

fn take_turn(task: u64) {
    let (found, has_ended) = on_this_thread(|thread| {
        (thread.tasks.remove(&task), thread.ended.extract_if(.., |id| *id == task).count() > 0)
    });
    NOW.set(now() + TURN);
    if let Some((mut work, waker)) = found.filter(|_| !has_ended)
        && work.as_mut().poll(&mut Context::from_waker(&waker)).is_pending()
    {
        on_this_thread(|thread| thread.tasks.insert(task, (work, waker)));
    }
}

/// Stops a host's threads, or those with a name, until a time.
pub(crate) fn freeze(host: Host, name: Option<&str>, until: Duration) {
    for id in threads_of(host) {
        with(|scheduler| {
            let thread = scheduler.threads.get_mut(&id).expect("it was just listed");
            if name.is_none_or(|name| name == thread.name) {
                thread.frozen_until = until;
            }
        });
        plan(until, Event::Call(Box::new(move || with(|scheduler| scheduler.make_runnable(id)))));
    }
}

fn threads_of(host: Host) -> Vec<u64> {
    let mut ids: Vec<u64> = with(|scheduler| {
        let own = scheduler.threads.iter().filter(|(_, thread)| thread.host == host);
        own.map(|(&id, _)| id).collect()
    });
    ids.sort_unstable();
    ids
}

/// None of them runs again. This is not for the host of the thread that is running.
pub(crate) fn end_threads(host: Host) {
    for id in threads_of(host) {
        with(|scheduler| scheduler.doomed.extend(scheduler.threads.remove(&id)));
    }
}

fn bury(mut thread: Thread) {
    if let Some(mut routine) = thread.routine.take() {
        routine.force_unwind();
        STACKS.with_borrow_mut(|stacks| stacks.push(routine.into_stack()));
    }
}

/// Runs one event or one thread. Returns false if nothing will ever happen again.
pub(crate) fn step() -> bool {
    while let Some(thread) = with(|scheduler| scheduler.doomed.pop()) {
        bury(thread);
    }
    let due = with(|scheduler| {
        let &Reverse((nanos, id)) = scheduler.agenda.peek()?;
        let time = Duration::from_nanos(nanos);
        if time > now() && !scheduler.runnable.is_empty() {
            return None;
        }
        scheduler.agenda.pop();
        Some((time, scheduler.events.remove(&id)?))
    });
    if let Some((time, event)) = due {
        NOW.set(now().max(time));
        match event {
            Event::Wake(waker) => waker.wake(),
            Event::Call(call) => call(),
        }
        return true;
    }
    let chosen = with(|scheduler| {
        let last = scheduler.runnable.len().checked_sub(1)?;
        Some(scheduler.runnable.swap_remove(chance::within(0..=last as u64) as usize))
    });
    chosen.map(resume).is_some()
}

fn resume(id: u64) {
    let taken = with(|scheduler| {
        let thread = scheduler.threads.get_mut(&id).filter(|it| it.frozen_until <= now())?;
        Some((thread.host, thread.routine.take()?))
    });
    let Some((host, mut routine)) = taken else { return };
    CURRENT.set(Some((id, host)));
    let outcome = routine.resume(());
    CURRENT.set(None);
    with(|scheduler| {
        scheduler.threads.get_mut(&id).expect("no thread ends itself").routine = Some(routine);
        if outcome == CoroutineResult::Return(()) {
            scheduler.doomed.extend(scheduler.threads.remove(&id));
        }
    });
}

/// Ends every thread, and turns the clock back.
pub(crate) fn reset() {
    CURRENT.set(None);
    let old = SCHEDULER.take();
    old.doomed.into_iter().chain(old.threads.into_values()).for_each(bury);
    drop((old.events, SCHEDULER.take()));
    NOW.set(Duration::ZERO);
}
