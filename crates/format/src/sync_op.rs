//! The synchronisation calls that end a node, and what each does to the order of the graph.

use crate::event::INTERRUPTED;
use crate::wire::byte_enum;

const EPERM: u8 = 1;
const EINVAL: u8 = 22;
/// The `error` of a call that has taken a robust mutex whose holder died.
pub const EOWNERDEAD: u8 = 130;
const ENOTRECOVERABLE: u8 = 131;

/// How a call orders nodes. A release takes effect at the call's stamp, unless the call then fails. An acquire takes
/// effect at the return's stamp, if the call succeeded (or gave `EOWNERDEAD`).
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Effect {
    /// Acquires the last release of `object`, and holds it.
    Lock,
    /// Acquires the last exclusive release of `object`, and holds it shared.
    ReadLock,
    /// Acquires the last exclusive release of `object` and every shared one since, and holds it.
    WriteLock,
    /// Releases `object`, in the mode in which the thread holds it.
    Unlock,
    /// Releases the mutex `second` and takes it again, after a time-out or cancellation too. On success it also
    /// acquires the notifications of `object` made while it waited.
    CondWait,
    /// Releases `object` to those that wait on it now.
    Notify,
    /// On success, acquires the notifications of `object` made while it waited.
    AwaitNotify,
    /// Releases `object` to all who take it later.
    Post,
    /// Acquires every earlier post of `object`.
    Take,
    /// Releases to, and acquires from, the other arrivals of the same round.
    Barrier,
    /// Releases to the first node of the thread whose number is `object`.
    Create,
    /// Acquires the last node of the thread whose handle was `object` at the time of the call. `second` is 1 if
    /// the caller takes its result.
    Join,
}

impl Effect {
    /// Whether a call that returned `error` made its release, if it has one.
    #[inline]
    pub fn releases(self, error: u8) -> bool {
        matches!(error, 0 | INTERRUPTED) || self == Self::CondWait && !matches!(error, EPERM | EINVAL)
    }

    /// Whether a call that returned `error` made its acquire, if it has one. For a condition wait, that is of the mutex.
    #[inline]
    pub fn acquires(self, error: u8) -> bool {
        matches!(error, 0 | EOWNERDEAD)
            || self == Self::CondWait && !matches!(error, INTERRUPTED | EPERM | EINVAL | ENOTRECOVERABLE)
    }
}

macro_rules! sync_ops {
    ($($code:literal $variant:ident $name:literal $effect:ident,)*) => {
        byte_enum! {
            /// A synchronisation call. The clock forms count as the timed forms, and C11 calls as their POSIX twins.
            SyncOp { $($variant = $code,)* }
        }

        impl SyncOp {
            /// The name that users know the call by.
            pub fn name(self) -> &'static str {
                match self { $(Self::$variant => $name,)* }
            }

            #[inline]
            pub fn effect(self) -> Effect {
                match self { $(Self::$variant => Effect::$effect,)* }
            }
        }
    };
}

sync_ops! {
    1 Create "pthread_create" Create,
    2 Join "pthread_join" Join,
    3 TryJoin "pthread_tryjoin_np" Join,
    4 TimedJoin "pthread_timedjoin_np" Join,
    5 MutexLock "pthread_mutex_lock" Lock,
    6 MutexTryLock "pthread_mutex_trylock" Lock,
    7 MutexTimedLock "pthread_mutex_timedlock" Lock,
    8 MutexUnlock "pthread_mutex_unlock" Unlock,
    9 CondWait "pthread_cond_wait" CondWait,
    10 CondTimedWait "pthread_cond_timedwait" CondWait,
    11 CondSignal "pthread_cond_signal" Notify,
    12 CondBroadcast "pthread_cond_broadcast" Notify,
    13 ReadLock "pthread_rwlock_rdlock" ReadLock,
    14 ReadTryLock "pthread_rwlock_tryrdlock" ReadLock,
    15 ReadTimedLock "pthread_rwlock_timedrdlock" ReadLock,
    16 WriteLock "pthread_rwlock_wrlock" WriteLock,
    17 WriteTryLock "pthread_rwlock_trywrlock" WriteLock,
    18 WriteTimedLock "pthread_rwlock_timedwrlock" WriteLock,
    19 RwUnlock "pthread_rwlock_unlock" Unlock,
    20 BarrierWait "pthread_barrier_wait" Barrier,
    21 SpinLock "pthread_spin_lock" Lock,
    22 SpinTryLock "pthread_spin_trylock" Lock,
    23 SpinUnlock "pthread_spin_unlock" Unlock,
    24 SemWait "sem_wait" Take,
    25 SemTryWait "sem_trywait" Take,
    26 SemTimedWait "sem_timedwait" Take,
    27 SemPost "sem_post" Post,
    28 Once "pthread_once" Take,
    29 OnceDone "pthread_once (done)" Post,
    30 FileLock "flockfile" Lock,
    31 FileTryLock "ftrylockfile" Lock,
    32 FileUnlock "funlockfile" Unlock,
    33 FutexWait "futex wait" AwaitNotify,
    34 FutexWake "futex wake" Notify,
    35 FutexLockPi "futex lock" Lock,
    36 FutexUnlockPi "futex unlock" Unlock,
}

byte_enum! {
    /// The type of a synchronisation object.
    ObjectKind {
        Mutex = 1,
        Cond = 2,
        RwLock = 3,
        Barrier = 4,
        Spin = 5,
        Semaphore = 6,
        Once = 7,
    }
}

impl ObjectKind {
    /// The object's size in glibc, in bytes.
    #[inline]
    pub const fn size(self) -> u64 {
        match self {
            Self::Mutex => 40,
            Self::Cond => 48,
            Self::RwLock => 56,
            Self::Barrier | Self::Semaphore => 32,
            Self::Spin | Self::Once => 4,
        }
    }
}

impl SyncOp {
    /// The type of the call's `object`, where glibc keeps its state there.
    #[inline]
    pub const fn object_kind(self) -> Option<ObjectKind> {
        use SyncOp::*;
        Some(match self {
            MutexLock | MutexTryLock | MutexTimedLock | MutexUnlock => ObjectKind::Mutex,
            CondWait | CondTimedWait | CondSignal | CondBroadcast => ObjectKind::Cond,
            ReadLock | ReadTryLock | ReadTimedLock | WriteLock | WriteTryLock | WriteTimedLock | RwUnlock => {
                ObjectKind::RwLock
            }
            BarrierWait => ObjectKind::Barrier,
            SpinLock | SpinTryLock | SpinUnlock => ObjectKind::Spin,
            SemWait | SemTryWait | SemTimedWait | SemPost => ObjectKind::Semaphore,
            Once | OnceDone => ObjectKind::Once,
            _ => return None,
        })
    }
}
