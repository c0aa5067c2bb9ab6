// SPDX-License-Identifier: GPL-2.0
/*
 * fairbed's part of the guest kernel.
 *
 * It makes User-Mode Linux repeatable: the clock moves only while every task sleeps, and random
 * numbers follow from a seed. It also gives the guest a few of the machine's descriptors.
 *
 * Nothing of Linux's text is changed. The build tells the linker to send each call of NAME to the
 * function __wrap_NAME here.
 */
#include <linux/clocksource.h>
#include <linux/console.h>
#include <linux/delay.h>
#include <linux/device.h>
#include <linux/fs.h>
#include <linux/mm.h>
#include <linux/moduleparam.h>
#include <linux/poll.h>
#include <linux/sched/rt.h>
#include <linux/timekeeping.h>
#include <asm/syscall.h>
#include <asm/unistd.h>
#include <os.h>

/* These are the machine's C library's, of which the guest kernel is an ordinary user. */
int prctl(int option, ...);
int memfd_create(const char *name, unsigned int flags);
int ftruncate64(int fd, long long length);
void __noreturn _exit(int status);
#define SET_PARENT_DEATH_SIGNAL 1
#define CLOSE_ON_EXEC 1

/* Random numbers. They all come from the seed, through SplitMix64. */

static unsigned long long seed;
core_param(fairbed_seed, seed, ullong, 0);

static u64 next_random(u64 *state)
{
	u64 mixed = *state += 0x9e3779b97f4a7c15;

	mixed = (mixed ^ mixed >> 30) * 0xbf58476d1ce4e5b9;
	mixed = (mixed ^ mixed >> 27) * 0x94d049bb133111eb;
	return mixed ^ mixed >> 31;
}

/*
 * Each place in the kernel that draws numbers has a stream of its own. How often some places draw
 * depends on the layout of memory, and that must not change the ports or phases that others choose.
 */
static u64 draw_for(unsigned long caller)
{
	static struct { unsigned long caller; u64 state; } streams[2048];
	unsigned int at = caller % ARRAY_SIZE(streams);

	while (streams[at].caller && streams[at].caller != caller)
		at = (at + 1) % ARRAY_SIZE(streams);
	if (!streams[at].caller) {
		u64 from_seed = seed;

		streams[at].caller = caller;
		streams[at].state = next_random(&from_seed) + caller;
	}
	return next_random(&streams[at].state);
}

static void fill_for(unsigned long caller, u8 *buffer, size_t length)
{
	for (size_t at = 0; at < length; at++)
		buffer[at] = draw_for(caller);
}

u8 __wrap_get_random_u8(void) { return draw_for(_RET_IP_); }
u16 __wrap_get_random_u16(void) { return draw_for(_RET_IP_); }
u32 __wrap_get_random_u32(void) { return draw_for(_RET_IP_); }
u64 __wrap_get_random_u64(void) { return draw_for(_RET_IP_); }
void __wrap_get_random_bytes(void *buffer, size_t length) { fill_for(_RET_IP_, buffer, length); }

u32 __wrap___get_random_u32_below(u32 limit)
{
	u64 drawn = draw_for(_RET_IP_);

	return limit ? drawn % limit : drawn;
}

/* This seeds the kernel's own generator, which is left to serve programs. */
ssize_t __wrap_os_getrandom(void *buffer, size_t length, unsigned int flags)
{
	fill_for(_RET_IP_, buffer, length);
	return length;
}

void __wrap_add_device_randomness(const void *buffer, size_t length) { }
void __wrap_add_interrupt_randomness(int irq) { }

void __real_random_init_early(const char *command_line);
void __init __wrap_random_init_early(const char *command_line)
{
	__real_random_init_early("");
}

/* The clock. Neither reading it nor a failed system call moves it. */

static u64 read_clock(struct clocksource *source)
{
	struct timespec64 now;

	read_persistent_clock64(&now);
	return timespec64_to_ns(&now);
}

static struct clocksource virtual_clock = {
	.name = "fairbed",
	.rating = 499,
	.read = read_clock,
	.mask = CLOCKSOURCE_MASK(64),
	.flags = CLOCK_SOURCE_IS_CONTINUOUS,
};

void __wrap_time_travel_ndelay(unsigned long nanoseconds) { }

/* The monotonic and the wall clock in ns. fairbed maps this page, which saves system calls. */
static u64 *clock_page;

/*
 * A task that never sleeps would stop the clock, so such a task is put to sleep in three cases.
 * No other task is delayed by that.
 *
 * 1. Two readings of the clock are at least 1 us apart, since programs divide by elapsed time.
 * 2. After FREE_POLLS calls in a row that only ask for the time or for events, each further one
 *    takes a little longer than the last.
 * 3. After FREE_CALLS of any kind, each one takes BUSY_CALL_US.
 *
 * Real-time tasks, which fairbed's own are, are spared the first two.
 */
#define FREE_POLLS 100
#define POLLS_FOR_A_US 16
#define FREE_CALLS 100000
#define BUSY_CALL_US 10

static struct activity {
	pid_t task;
	unsigned long calls, polls; /* since it last waited for time to pass */
	u64 next_reading_ns;
} activities[4096];

static bool reads_clock(long call)
{
	return call == __NR_clock_gettime || call == __NR_gettimeofday || call == __NR_time;
}

static bool polls(long call, long result)
{
	switch (call) {
	case __NR_select: case __NR_pselect6: case __NR_poll: case __NR_ppoll:
	case __NR_epoll_wait: case __NR_epoll_pwait: case __NR_epoll_pwait2:
	case __NR_nanosleep: case __NR_clock_nanosleep: case __NR_sched_yield:
	case __NR_getrusage: case __NR_times:
		return true;
	case __NR_wait4:
		return result == 0;
	}
	return reads_clock(call) || result == -EAGAIN || result == -ETIMEDOUT;
}

void __real_handle_syscall(struct uml_pt_regs *registers);
void __wrap_handle_syscall(struct uml_pt_regs *registers)
{
	struct activity *own = &activities[current->pid % ARRAY_SIZE(activities)];
	long call = PT_SYSCALL_NR(registers->gp);
	bool ordinary = !rt_task(current);
	unsigned long sleep_us = 0;
	u64 began_ns;

	if (own->task != current->pid)
		*own = (struct activity){ .task = current->pid };
	if (ordinary && own->polls > FREE_POLLS)
		sleep_us = (own->polls - FREE_POLLS) / POLLS_FOR_A_US;
	if (own->calls > FREE_CALLS)
		sleep_us = max(sleep_us, BUSY_CALL_US);
	if (ordinary && reads_clock(call) && ktime_get_ns() < own->next_reading_ns)
		sleep_us = max(sleep_us, 1);
	if (sleep_us)
		usleep_range(sleep_us, sleep_us);
	began_ns = ktime_get_ns();
	if (reads_clock(call))
		own->next_reading_ns = began_ns + NSEC_PER_USEC;

	__real_handle_syscall(registers);

	clock_page[0] = ktime_get_ns();
	clock_page[1] = ktime_get_real_ns();
	if (clock_page[0] != began_ns) {
		own->calls = own->polls = 0;
	} else {
		own->calls++;
		own->polls = polls(call, UPT_AX(registers)) ? own->polls + 1 : 0;
	}
}

/* The machine has killed the running program's process, as fairbed's watchdog does. */
void __noreturn __wrap_fatal_sigsegv(void)
{
	static char words[200];
	int length = get_cmdline(current, words, sizeof(words) - 1);

	for (int at = 0; at < length; at++)
		if ((u8)words[at] < ' ')
			words[at] = ' ';
	panic("lost the program %s", length > 0 ? words : current->comm);
}

/* A panic leaves no core file. */
void __noreturn __wrap_os_dump_core(void)
{
	_exit(1);
}

/* The guest's memory is a file with no name, so no folder need allow execution. */

int __wrap_create_mem_file(unsigned long long length)
{
	int fd = memfd_create("fairbed guest", CLOSE_ON_EXEC);

	return fd < 0 || ftruncate64(fd, length) ? -1 : fd;
}

void __wrap_check_tmpexec(void) { }

/*
 * /dev/machineN reads and writes the Nth descriptor of fairbed_files. While the machine keeps such
 * a call waiting, the whole guest stands still, so the machine's pace cannot be seen from inside.
 */

static int files[8], file_count;
#undef MODULE_PARAM_PREFIX
#define MODULE_PARAM_PREFIX ""
module_param_array_named(fairbed_files, files, int, &file_count, 0);

static ssize_t transfer(struct file *file, char __user *data, size_t length, bool writing)
{
	unsigned int number = iminor(file_inode(file));
	char *copy;
	ssize_t done;

	if (number >= file_count)
		return -ENXIO;
	length = min_t(size_t, length, SZ_64K);
	copy = kmalloc(length, GFP_KERNEL);
	if (!copy)
		return -ENOMEM;
	if (writing && copy_from_user(copy, data, length))
		done = -EFAULT;
	else
		do
			done = writing ? os_write_file(files[number], copy, length)
				       : os_read_file(files[number], copy, length);
		while (done == -EINTR);
	if (!writing && done > 0 && copy_to_user(data, copy, done))
		done = -EFAULT;
	kfree(copy);
	if (done == -EPIPE)
		send_sig(SIGPIPE, current, 0);
	return done;
}

static ssize_t read_file(struct file *file, char __user *data, size_t length, loff_t *position)
{
	return transfer(file, data, length, false);
}

static ssize_t write_file(struct file *file, const char __user *data, size_t length, loff_t *position)
{
	return transfer(file, (char __user *)data, length, true);
}

static __poll_t always_ready(struct file *file, poll_table *table)
{
	return EPOLLIN | EPOLLOUT;
}

static int map_clock(struct file *file, struct vm_area_struct *area)
{
	if (area->vm_flags & VM_WRITE)
		return -EACCES;
	return vm_insert_page(area, area->vm_start, virt_to_page(clock_page));
}

static const struct file_operations machine_file = {
	.open = stream_open, .read = read_file, .write = write_file, .poll = always_ready,
};
static const struct file_operations clock_file = { .mmap = map_clock };
static const struct class devices = { .name = "fairbed" };

/* The kernel's messages go to its own standard error, where fairbed looks for a panic's cause. */
static void write_message(struct console *console, const char *text, unsigned int length)
{
	os_write_file(2, text, length);
}

static struct console messages = {
	.name = "fairbed", .write = write_message, .flags = CON_ENABLED | CON_PRINTBUFFER,
};

static int __init start(void)
{
	int files_major = register_chrdev(0, "machine", &machine_file);
	int clock_major = register_chrdev(0, "fairbed-clock", &clock_file);

	prctl(SET_PARENT_DEATH_SIGNAL, SIGKILL);
	register_console(&messages);
	clock_page = (u64 *)get_zeroed_page(GFP_KERNEL);
	if (files_major < 0 || clock_major < 0 || !clock_page || class_register(&devices))
		panic("cannot make fairbed's devices");
	for (int number = 0; number < file_count; number++)
		device_create(&devices, NULL, MKDEV(files_major, number), NULL, "machine%d", number);
	device_create(&devices, NULL, MKDEV(clock_major, 0), NULL, "fairbed-clock");
	return clocksource_register_hz(&virtual_clock, NSEC_PER_SEC);
}
device_initcall(start);
