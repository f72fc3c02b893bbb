//! Writes a random C program that is free of races and deadlocks by construction.
//!
//! Memory is split into groups of cells, and one discipline guards each group. Every group has its own column of
//! every page that it spans, so groups share pages but no bytes. Each thread runs its part of one global sequence of
//! steps, and a step waits only for earlier ones.

use fastrand::Rng;

const REGIONS: usize = 5;
/// The last region, which exists only between the first barrier and the last.
const WORKER_STACK: usize = 4;
const REGION_PAGES: usize = 48;
const EPOCHS: usize = 4;
const STEPS_PER_EPOCH: usize = 30;

#[derive(Clone, Copy, PartialEq, Eq)]
enum Guard {
    Mutex,
    RwLock,
    Spin,
    Semaphore,
    Stream,
    /// Passed from thread to thread by a post.
    Post,
    /// Passed from thread to thread by a flag and a condition variable.
    Condition,
    /// Written by a once routine, and read after it.
    Once,
    /// Between two barriers, either one thread's or read-only.
    Barrier,
}

const GUARDS: [Guard; 9] = {
    use Guard::*;
    [Mutex, RwLock, Spin, Semaphore, Stream, Post, Condition, Once, Barrier]
};

#[derive(Clone, Copy)]
struct Group {
    /// Also its column, and the index of its sync objects.
    number: usize,
    guard: Guard,
    region: usize,
    first_page: usize,
    pages: usize,
}

impl Group {
    fn object(&self, field: &str) -> String {
        format!("&sync_objects.of[{}].{field}", self.number)
    }
}

pub struct Generated {
    pub source: String,
    /// Main included.
    pub threads: usize,
}

struct Generator {
    random: Rng,
    groups: Vec<Group>,
    /// By group: the one thread that may use it now, where its guard has such a thread.
    owners: Vec<Option<usize>>,
    /// By thread.
    bodies: Vec<String>,
    /// The next column for a condition's flag.
    next_flag: usize,
}

pub fn generate(seed: u64) -> Generated {
    let mut generator = Generator::new(seed);
    let threads = generator.bodies.len();
    let routines = generator.once_routines();
    let before_creation = generator.touch_everything_in_main(true);
    for epoch in 0..EPOCHS + 2 {
        generator.epoch(epoch);
    }
    let after_joining = generator.touch_everything_in_main(false);

    let groups = generator.groups.len();
    let mut source = format!(
        "// Generated from seed {seed}.\n//\n// flags: -O0 -Wl,-z,now\n\
         enum {{ THREADS = {threads}, REGIONS = {REGIONS}, REGION_PAGES = {REGION_PAGES}, GROUPS = {groups} }};\n\
         #include \"generated.h\"\n{routines}"
    );
    let stack = |region| format!("uint64_t cells[REGION_CELLS] PAGE_ALIGNED;\nlend_stack({region}, cells);\n");
    let (mut creations, mut joins) = (String::new(), String::new());
    for (thread, body) in generator.bodies.iter().enumerate().skip(1) {
        let lend = if thread == 1 { stack("WORKER_STACK") } else { String::new() };
        source +=
            &format!("static void thread_{thread}(void) {{\nbegin_thread({thread});\n{lend}{body}end_thread();\n}}\n");
        creations += &format!("pthread_t handle_{thread} = SYNC(start(thread_{thread}));\n");
        joins += &format!("join_in_form(handle_{thread}, {});\n", generator.random.u8(..4));
    }
    source += &format!(
        "int main(void) {{\nbegin_thread(0);\nset_up();\n{}{before_creation}{creations}{}{joins}{after_joining}\
         end_thread();\nreturn passed();\n}}\n",
        stack("MAIN_STACK"),
        generator.bodies[0]
    );
    Generated { source, threads }
}

impl Generator {
    fn new(seed: u64) -> Self {
        let mut random = Rng::with_seed(seed);
        let threads = random.usize(3..=5);
        let groups: Vec<_> = (0..GUARDS.len() * 4)
            .map(|number| {
                // Crowded onto the first pages, alone somewhere, or long enough for faulting ahead.
                let (first_page, pages) = match number / GUARDS.len() {
                    0 | 1 => (random.usize(..2), 1),
                    2 => (random.usize(..REGION_PAGES - 2), 2),
                    _ => (random.usize(..8), random.usize(24..=REGION_PAGES - 8)),
                };
                Group {
                    number,
                    guard: GUARDS[number % GUARDS.len()],
                    region: random.usize(..REGIONS),
                    first_page,
                    pages,
                }
            })
            .collect();
        let owners = groups.iter().map(|_| Some(random.usize(..threads))).collect();
        Self { random, next_flag: groups.len(), groups, owners, bodies: vec![String::new(); threads] }
    }

    fn once_routines(&self) -> String {
        let routine = |group: &Group| {
            let writes = sweep(group, 0, 1, false, true);
            // The routine's end and the return of pthread_once each start a node.
            format!("__attribute__((unused)) static void once_{}(void) {{ {writes} self.node += 2; }}\n", group.number)
        };
        self.groups.iter().filter(|group| group.guard == Guard::Once).map(routine).collect()
    }

    /// While main is the only thread, it needs no guard.
    fn touch_everything_in_main(&self, write: bool) -> String {
        let groups = self.groups.iter().filter(|group| group.region != WORKER_STACK);
        groups.map(|group| sweep(&Group { guard: Guard::Barrier, ..*group }, 0, 1, !write, write) + "\n").collect()
    }

    fn epoch(&mut self, epoch: usize) {
        let is_inner = (1..=EPOCHS).contains(&epoch);
        let usable: Vec<_> =
            self.groups.iter().copied().filter(|group| is_inner || group.region != WORKER_STACK).collect();
        for group in usable.iter().filter(|group| group.guard == Guard::Barrier) {
            self.owners[group.number] = Some(self.any_thread()).filter(|_| self.random.u8(..3) > 0);
        }
        for _ in 0..STEPS_PER_EPOCH {
            let group = usable[self.random.usize(..usable.len())];
            self.step(&group);
        }
        if epoch <= EPOCHS {
            self.bodies.iter_mut().for_each(|body| *body += "SYNC(pthread_barrier_wait(&sync_objects.barrier));\n");
        }
    }

    fn step(&mut self, group: &Group) {
        let (first, second) = self.two_threads();
        match (group.guard, self.owners[group.number]) {
            (Guard::Post | Guard::Condition, Some(owner)) => {
                self.hand_over(group, owner, if first == owner { second } else { first });
            }
            (Guard::Barrier, Some(owner)) => self.work_alone(group, owner),
            _ => [first, second].into_iter().for_each(|thread| self.use_guarded(group, thread)),
        }
    }

    fn use_guarded(&mut self, group: &Group, thread: usize) {
        let form = self.random.u8(..4);
        let mut may_write = true;
        let pair = |take: &str, drop: &str, field: &str| {
            let object = group.object(field);
            (format!("{take}({object}, {form});"), format!("OK(SYNC({drop}({object})));"))
        };
        let (enter, leave) = match group.guard {
            Guard::Mutex => pair("take_mutex", "pthread_mutex_unlock", "mutex"),
            Guard::RwLock => {
                may_write = self.random.bool();
                pair(if may_write { "take_to_write" } else { "take_to_read" }, "pthread_rwlock_unlock", "rwlock")
            }
            Guard::Spin => pair("take_spin", "pthread_spin_unlock", "spin"),
            Guard::Semaphore => pair("take_semaphore", "sem_post", "semaphore"),
            Guard::Stream => {
                let stream = format!("setup.streams[{}]", group.number);
                (format!("take_stream({stream}, {form});"), format!("drop_stream({stream});"))
            }
            Guard::Once => {
                may_write = false;
                (format!("OK(SYNC(pthread_once({}, once_{})));", group.object("once"), group.number), String::new())
            }
            Guard::Post | Guard::Condition | Guard::Barrier => {
                may_write = false;
                Default::default()
            }
        };
        let (rounds, accesses) = (self.rounds(group), self.accesses(group, may_write));
        self.bodies[thread] +=
            &format!("for (int round = 0; round < {rounds}; round++) {{ {enter} {accesses} {leave} }}\n");
    }

    /// Many nodes on pages that no other thread needs yet, cut by a lock that orders nothing.
    fn work_alone(&mut self, group: &Group, owner: usize) {
        let (rounds, accesses, mutex) = (self.rounds(group), self.accesses(group, true), group.object("mutex"));
        self.bodies[owner] += &format!(
            "for (int round = 0; round < {rounds}; round++) {{ \
             take_mutex({mutex}, 0); {accesses} OK(SYNC(pthread_mutex_unlock({mutex}))); }}\n"
        );
    }

    fn hand_over(&mut self, group: &Group, giver: usize, taker: usize) {
        let form = self.random.u8(..4);
        let (give, take) = if group.guard == Guard::Post {
            let turn = group.object(&format!("turns[{taker}]"));
            (format!("OK(SYNC(sem_post({turn})));"), format!("take_semaphore({turn}, {form});"))
        } else {
            let flag = format!("cell(GLOBAL, {}, {})", self.random.usize(..3), self.next_flag);
            self.next_flag += 1;
            let (mutex, changed) = (group.object("mutex"), group.object("changed"));
            let locked = |code| format!("take_mutex({mutex}, 0); {code} OK(SYNC(pthread_mutex_unlock({mutex})));");
            // A signal alone might wake a thread that waits for a later flag.
            let wake =
                format!("OK(SYNC(pthread_cond_signal({changed}))); OK(SYNC(pthread_cond_broadcast({changed})));");
            (
                locked(format!("write_cell({flag}); {wake}")),
                locked(format!("await_flag({}, {flag}, {form});", group.number)),
            )
        };
        let (before, after) = (sweep(group, 0, 1, false, true), self.accesses(group, true));
        self.bodies[giver] += &format!("{before} {give}\n");
        self.bodies[taker] += &format!("{take} {after}\n");
        self.owners[group.number] = Some(taker);
    }

    fn accesses(&mut self, group: &Group, may_write: bool) -> String {
        let write = may_write && self.random.u8(..4) > 0;
        let read = !write || self.random.u8(..4) > 0;
        let (skipped, stride) = (self.random.usize(..group.pages.div_ceil(4)), [1, 1, 1, 3][self.random.usize(..4)]);
        sweep(group, skipped, stride, read, write)
    }

    /// Sometimes enough for pages to become hot or owned.
    fn rounds(&mut self, group: &Group) -> usize {
        match (self.random.u8(..4), group.pages) {
            (0, ..=2) => self.random.usize(50..200),
            (0, _) => self.random.usize(10..30),
            _ => self.random.usize(1..4),
        }
    }

    fn any_thread(&mut self) -> usize {
        self.random.usize(..self.bodies.len())
    }

    fn two_threads(&mut self) -> (usize, usize) {
        let (first, threads) = (self.any_thread(), self.bodies.len());
        (first, (first + self.random.usize(1..threads)) % threads)
    }
}

/// A loop over a group's cells.
fn sweep(group: &Group, skipped: usize, stride: usize, read: bool, write: bool) -> String {
    let cell = format!("cell({}, page, {})", group.region, group.number);
    let kind = if group.guard == Guard::Mutex { "READ_UNDER_MUTEX" } else { "READ" };
    let read = if read { format!("read_cell({cell}, {kind}); ") } else { String::new() };
    let write = if write { format!("write_cell({cell}); ") } else { String::new() };
    let (first, end) = (group.first_page + skipped, group.first_page + group.pages);
    format!("for (long page = {first}; page < {end}; page += {stride}) {{ {read}{write}}}")
}
