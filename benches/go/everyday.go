// Rows in the shapes of everyday programs, whose goroutines work between their waits.

package main

import (
	"runtime"
	"sync"
	"syscall"
	"time"
)

// A work is a number of steps, as in ../src/work.rs.
type work int

const (
	nanos20  work = 8
	micros1  work = 375
	micros9  work = 3400
	micros12 work = 4500
)

//go:noinline
func (steps work) on(state uint64) uint64 {
	for range steps {
		state ^= state << 13
		state ^= state >> 7
		state ^= state << 17
	}
	return state
}

func (steps work) onAll(last int) uint64 {
	var all uint64
	for seed := range uint64(last) {
		all ^= seed + 1
	}
	return steps.on(all)
}

func stages(j job) {
	items := make(chan uint64)
	start := startStopwatch()
	go func() {
		for item := range uint64(j.ops) {
			items <- micros9.on(item + 1)
		}
		close(items)
	}()
	var all uint64
	for item := range items {
		all ^= micros9.on(item)
	}
	check(all, micros9.on(micros9.onAll(j.ops)))
	reportPerOp(start, j.ops)
}

func barrier(j job) {
	var group sync.WaitGroup
	results := make([]uint64, j.tasks)
	var all uint64
	start := startStopwatch()
	for round := range j.ops {
		for task := range j.tasks {
			group.Go(func() { results[task] = micros12.on(uint64(round*j.tasks + task + 1)) })
		}
		group.Wait()
		for _, result := range results {
			all ^= result
		}
	}
	check(all, micros12.onAll(j.ops*j.tasks))
	reportPerOp(start, j.ops)
}

func workerPool(j job) {
	jobs, results := make(chan uint64, 64), make(chan uint64, 64)
	start := startStopwatch()
	for range j.tasks {
		go func() {
			for job := range jobs {
				results <- micros1.on(job)
			}
		}()
	}
	go func() {
		for job := range uint64(j.ops) {
			jobs <- job + 1
		}
		close(jobs)
	}()
	var all uint64
	for range j.ops {
		all ^= <-results
	}
	check(all, micros1.onAll(j.ops))
	reportPerOp(start, j.ops)
}

func timerReset(j job) {
	tasks, each := j.split()
	start := startStopwatch()
	pending := sumOf(tasks, func(int) (pending int) {
		timer := time.NewTimer(time.Minute)
		defer timer.Stop()
		for range each {
			if timer.Reset(time.Minute) {
				pending++
			}
		}
		return pending
	})
	check(pending, tasks*each)
	reportPerOp(start, tasks*each)
}

func readLock(j job) {
	tasks, each := j.split()
	offset := struct {
		sync.RWMutex
		value uint64
	}{value: 1}
	start := startStopwatch()
	sumOf(tasks, func(int) int {
		var all uint64
		for i := range uint64(each) {
			offset.RLock()
			all ^= nanos20.on(i + offset.value)
			offset.RUnlock()
		}
		check(all, nanos20.onAll(each))
		return 0
	})
	reportPerOp(start, tasks*each)
}

func mapWrites(j job) {
	const keys = 4096
	tasks, each := j.split()
	var table sync.Map
	for key := range keys {
		table.Store(key, key)
	}
	start := startStopwatch()
	sumOf(tasks, func(task int) int {
		for i := range each {
			key := (i/2*31 + i%2*1000 + task*131) % keys
			if i%2 == 0 {
				table.Store(key, key+i*keys)
			} else if value, _ := table.Load(key); value.(int)%keys != key {
				panic("loaded another key's value")
			}
		}
		return 0
	})
	reportPerOp(start, tasks*each)
}

func blocked(j job) {
	tasks, each := j.split()
	start := startStopwatch()
	calls := sumOf(tasks, func(int) (calls int) {
		for range each {
			left := syscall.NsecToTimespec(int64(time.Millisecond))
			for syscall.Nanosleep(&left, &left) == syscall.EINTR {
			}
			calls++
		}
		return calls
	})
	check(calls, tasks*each)
	reportPerOp(start, tasks*each)
}

func locked(j job) {
	runtime.LockOSThread()
	defer runtime.UnlockOSThread()
	pingpong(j)
}
