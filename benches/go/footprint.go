// Rows that measure memory, the accuracy of sleeps and idle CPU.

package main

import (
	"os"
	"slices"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"time"
)

// memory is resident memory plus page tables, in bytes.
func memory() (bytes float64) {
	for line := range strings.Lines(string(must(os.ReadFile("/proc/self/status")))) {
		if fields := strings.Fields(line); fields[0] == "VmRSS:" || fields[0] == "VmPTE:" {
			bytes += 1024 * must(strconv.ParseFloat(fields[1], 64))
		}
	}
	return bytes
}

func cpuTime() time.Duration {
	var usage syscall.Rusage
	check(syscall.Getrusage(syscall.RUSAGE_SELF, &usage), nil)
	return time.Duration(usage.Utime.Nano() + usage.Stime.Nano())
}

// gather returns once that many goroutines wait on one channel.
func gather(tasks int) (release func()) {
	gate := make(chan struct{})
	var waiting atomic.Int64
	var group sync.WaitGroup
	for range tasks {
		group.Add(1)
		go func() {
			waiting.Add(1)
			<-gate
			waiting.Add(-1)
			group.Done()
		}()
	}
	for int(waiting.Load()) < tasks {
		time.Sleep(time.Millisecond)
	}
	return func() {
		close(gate)
		group.Wait()
		check(waiting.Load(), 0)
	}
}

func parked(j job) {
	before := memory()
	release := gather(j.tasks)
	peak := memory()
	release()
	time.Sleep(5 * time.Second)
	report("bytes/task", (peak-before)/float64(j.tasks))
	report("retained-%", 100*memory()/peak)
}

func idle(j job) {
	defer gather(j.tasks)()
	time.Sleep(100 * time.Millisecond)
	start, used := time.Now(), cpuTime()
	time.Sleep(time.Second)
	report("cpu-%", 100*float64(cpuTime()-used)/float64(time.Since(start)))
}

func timeSleeps(count int, asked time.Duration) {
	lengths := make([]time.Duration, count)
	for i := range lengths {
		start := time.Now()
		time.Sleep(asked)
		lengths[i] = time.Since(start)
	}
	slices.Sort(lengths)
	check(lengths[0] >= asked, true)
	median := (lengths[(count-1)/2] + lengths[count/2]) / 2
	report("sleep-us", float64(median)/float64(time.Microsecond))
}

func shortSleep(j job) { timeSleeps(j.ops, 50*time.Microsecond) }

func busySleep(j job) {
	var looping atomic.Int64
	var stop atomic.Bool
	for range j.tasks {
		go func() {
			looping.Add(1)
			for !stop.Load() {
			}
		}()
	}
	for int(looping.Load()) < j.tasks {
		time.Sleep(time.Millisecond)
	}
	timeSleeps(j.ops, time.Millisecond)
	stop.Store(true)
}
