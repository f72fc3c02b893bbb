//! The table of hooks for threads, synchronisation and streams.

use inspector_format::sync_op::ObjectKind::*;
use inspector_format::sync_op::SyncOp::*;
use inspector_runtime::hooks::Operation::{Destroy, Init, Other};
use inspector_runtime::hooks::Reports::{C11, Code, Errno, Nothing};

use crate::hook::hooks;

hooks! { |call, caller|
    pthread_create => call.create(true),
    thrd_create => call.create(false),
    _dl_allocate_tls => call.prepare_thread_block(),
    pthread_join => call.join::<usize>(Join, Code),
    pthread_tryjoin_np => call.join::<usize>(TryJoin, Code),
    pthread_timedjoin_np | pthread_clockjoin_np => call.join::<usize>(TimedJoin, Code),
    thrd_join => call.join::<i32>(Join, C11),
    pthread_setname_np => call.name_thread(),
    pthread_once | call_once => call.once(),

    pthread_mutex_init | mtx_init => call.operate(Mutex, Init, Code),
    pthread_mutex_destroy => call.operate(Mutex, Destroy, Code),
    mtx_destroy => call.operate(Mutex, Destroy, Nothing),
    pthread_mutex_consistent | pthread_mutex_getprioceiling | pthread_mutex_setprioceiling => call.operate(Mutex, Other, Code),
    pthread_mutex_lock => call.synchronise(MutexLock, Code),
    pthread_mutex_trylock => call.synchronise(MutexTryLock, Code),
    pthread_mutex_timedlock | pthread_mutex_clocklock => call.synchronise(MutexTimedLock, Code),
    pthread_mutex_unlock => call.synchronise(MutexUnlock, Code),
    mtx_lock => call.synchronise(MutexLock, C11),
    mtx_trylock => call.synchronise(MutexTryLock, C11),
    mtx_timedlock => call.synchronise(MutexTimedLock, C11),
    mtx_unlock => call.synchronise(MutexUnlock, C11),

    pthread_cond_init | cnd_init => call.operate(Cond, Init, Code),
    pthread_cond_destroy => call.operate(Cond, Destroy, Code),
    cnd_destroy => call.operate(Cond, Destroy, Nothing),
    pthread_cond_wait => call.synchronise(CondWait, Code),
    pthread_cond_timedwait | pthread_cond_clockwait => call.synchronise(CondTimedWait, Code),
    pthread_cond_signal => call.synchronise(CondSignal, Code),
    pthread_cond_broadcast => call.synchronise(CondBroadcast, Code),
    cnd_wait => call.synchronise(CondWait, C11),
    cnd_timedwait => call.synchronise(CondTimedWait, C11),
    cnd_signal => call.synchronise(CondSignal, C11),
    cnd_broadcast => call.synchronise(CondBroadcast, C11),

    pthread_rwlock_init => call.operate(RwLock, Init, Code),
    pthread_rwlock_destroy => call.operate(RwLock, Destroy, Code),
    pthread_rwlock_rdlock => call.synchronise(ReadLock, Code),
    pthread_rwlock_tryrdlock => call.synchronise(ReadTryLock, Code),
    pthread_rwlock_timedrdlock | pthread_rwlock_clockrdlock => call.synchronise(ReadTimedLock, Code),
    pthread_rwlock_wrlock => call.synchronise(WriteLock, Code),
    pthread_rwlock_trywrlock => call.synchronise(WriteTryLock, Code),
    pthread_rwlock_timedwrlock | pthread_rwlock_clockwrlock => call.synchronise(WriteTimedLock, Code),
    pthread_rwlock_unlock => call.synchronise(RwUnlock, Code),

    pthread_barrier_init => call.operate(Barrier, Init, Code),
    pthread_barrier_destroy => call.operate(Barrier, Destroy, Code),
    pthread_barrier_wait => call.synchronise(BarrierWait, Code),

    pthread_spin_init => call.operate(Spin, Init, Code),
    pthread_spin_destroy => call.operate(Spin, Destroy, Code),
    pthread_spin_lock => call.synchronise(SpinLock, Code),
    pthread_spin_trylock => call.synchronise(SpinTryLock, Code),
    pthread_spin_unlock => call.synchronise(SpinUnlock, Code),

    sem_init => call.operate(Semaphore, Init, Errno),
    sem_destroy => call.operate(Semaphore, Destroy, Errno),
    sem_getvalue => call.operate(Semaphore, Other, Errno),
    sem_wait => call.synchronise(SemWait, Errno),
    sem_trywait => call.synchronise(SemTryWait, Errno),
    sem_timedwait | sem_clockwait => call.synchronise(SemTimedWait, Errno),
    sem_post => call.synchronise(SemPost, Errno),

    flockfile => call.lock_stream(FileLock, Nothing),
    ftrylockfile => call.lock_stream(FileTryLock, Code),
    funlockfile => call.synchronise(FileUnlock, Nothing),
    setvbuf => call.lend_to_stream(1, call.argument(3)),
    setbuffer => call.lend_to_stream(1, call.argument(2)),
    setbuf => call.lend_to_stream(1, libc::BUFSIZ as usize),
    fmemopen => call.lend_to_stream(0, call.argument(1)),
    open_memstream | open_wmemstream => call.open_growing_stream(),
    fopencookie => call.open_custom_stream(),
}
