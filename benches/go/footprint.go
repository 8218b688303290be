// Rows that measure memory, bursts, the accuracy of sleeps and idle CPU.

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
func gather(tasks int, prelude func()) (release func()) {
	gate := make(chan struct{})
	var waiting atomic.Int64
	var group sync.WaitGroup
	for range tasks {
		group.Add(1)
		go func() {
			prelude()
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
	release := gather(j.tasks, func() {})
	peak := memory()
	release()
	time.Sleep(5 * time.Second)
	report("bytes/task", (peak-before)/float64(j.tasks))
	report("retained-%", 100*memory()/peak)
}

//go:noinline
func touch(frame []byte) {
	for i := range frame {
		frame[i] = 1
	}
}

func deepStack(j job) {
	before := memory()
	defer gather(j.tasks, func() { touch(make([]byte, 48<<10)) })()
	time.Sleep(3 * time.Second)
	report("bytes/task", (memory()-before)/float64(j.tasks))
}

func coldBurst(j job) {
	start := startStopwatch()
	gather(j.tasks, func() {})()
	reportPerOp(start, j.tasks)
}

// Each goroutine waits for a datagram that never comes, 100 ms at a time.
func blockedBurst(j job) {
	var finished atomic.Bool
	go func() {
		sumOf(j.tasks, func(int) int {
			socket := must(syscall.Socket(syscall.AF_INET, syscall.SOCK_DGRAM, 0))
			defer syscall.Close(socket)
			check(syscall.Bind(socket, &syscall.SockaddrInet4{Addr: [4]byte{127, 0, 0, 1}}), nil)
			timeout := syscall.NsecToTimeval(int64(100 * time.Millisecond))
			check(syscall.SetsockoptTimeval(socket, syscall.SOL_SOCKET, syscall.SO_RCVTIMEO, &timeout), nil)
			for range 10 {
				_, err := syscall.Read(socket, make([]byte, 1))
				check(err != nil, true)
			}
			return 0
		})
		finished.Store(true)
	}()
	var worst time.Duration
	for !finished.Load() {
		start := time.Now()
		time.Sleep(time.Millisecond)
		worst = max(worst, time.Since(start)-time.Millisecond)
	}
	report("worst-delay-ms", float64(worst)/float64(time.Millisecond))
}

func idle(j job) {
	defer gather(j.tasks, func() {})()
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
