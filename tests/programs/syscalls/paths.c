// Calls that take paths and fill in file information work on protected memory.
#include "cold.h"
#include <dirent.h>
#include <sys/inotify.h>
#include <sys/statfs.h>
#include <sys/xattr.h>

static void work(void) {
    struct stat *status = COLD(struct stat);
    struct statx *extended = COLD(struct statx);
    struct statfs *system = COLD(struct statfs);
    char *text = cold(PAGE);
    OK(mkdir(cold_text("a directory"), 0700));
    OK(chdir(cold_text("a directory")));
    CHECK(strstr(getcwd(cold(PAGE), PAGE), "/a directory"));
    int watcher = inotify_init();
    CHECK(inotify_add_watch(watcher, cold_text("../a directory"), IN_CREATE) > 0);
    OK(close(open(cold_text("the first name"), O_CREAT | O_WRONLY, 0600)));
    CHECK(read(watcher, cold(PAGE), PAGE) > 0);
    OK(rename(cold_text("the first name"), cold_text("the second name")));
    OK(link(cold_text("the second name"), cold_text("the third name")));
    OK(symlink(cold_text("the second name"), cold_text("a symbolic link")));
    EQUAL(readlink(cold_text("a symbolic link"), text, PAGE), 15);
    OK(strcmp(text, "the second name"));
    OK(truncate(cold_text(text), 77));
    OK(chmod(cold_text(text), 0640));
    OK(access(cold_text(text), R_OK));
    OK(utimensat(AT_FDCWD, cold_text(text), cold_copy((struct timespec[]){{5, 0}, {6, 0}}, 32), 0));
    OK(stat(cold_text(text), status));
    CHECK(status->st_size == 77 && status->st_mtime == 6 && status->st_nlink == 2);
    OK(statx(AT_FDCWD, cold_text(text), 0, STATX_SIZE, extended));
    EQUAL(extended->stx_size, 77);
    OK(statfs(cold_text(text), system));
    CHECK(system->f_bsize > 0);
    if (setxattr(cold_text(text), cold_text("user.attribute"), cold_text("its own value"), 13, 0) == 0)
        EQUAL(getxattr(cold_text(text), cold_text("user.attribute"), cold(64), 64), 13);
    else
        EQUAL(errno, ENOTSUP);
    CHECK(getdents64(open(".", O_RDONLY), cold(PAGE), PAGE) > 0);
    OK(unlink(cold_text(text)));
}

int main(void) {
    in_worker(work);
    return passed();
}
