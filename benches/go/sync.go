// Rows that time the sync and context packages.

package main

import (
	"context"
	"runtime"
	"sync"
	"time"
)

func mutex(j job) {
	tasks, each := j.split()
	var counter struct {
		sync.Mutex
		value int
	}
	start := startStopwatch()
	sumOf(tasks, func(int) int {
		for range each {
			counter.Lock()
			counter.value++
			counter.Unlock()
		}
		return 0
	})
	check(counter.value, tasks*each)
	reportPerOp(start, tasks*each)
}

func mutexPark(j job) {
	tasks, each := j.split()
	var counter struct {
		sync.Mutex
		value int
	}
	start := startStopwatch()
	sumOf(tasks, func(int) int {
		for range each {
			counter.Lock()
			seen := counter.value
			runtime.Gosched()
			counter.value = seen + 1
			counter.Unlock()
		}
		return 0
	})
	check(counter.value, tasks*each)
	reportPerOp(start, tasks*each)
}

func rwmutex(j job) {
	tasks, each := j.split()
	var pair struct {
		sync.RWMutex
		a, b int
	}
	start := startStopwatch()
	writes := sumOf(tasks, func(int) (writes int) {
		for i := range each {
			if i%7 < 2 {
				pair.Lock()
				pair.a++
				pair.b++
				pair.Unlock()
				writes++
			} else {
				pair.RLock()
				if pair.a != pair.b {
					panic("a reader saw half a write")
				}
				pair.RUnlock()
			}
		}
		return writes
	})
	check([2]int{pair.a, pair.b}, [2]int{writes, writes})
	reportPerOp(start, tasks*each)
}

func cond(j job) {
	players, each := j.split()
	var lock sync.Mutex
	changed := sync.NewCond(&lock)
	turn := 0
	start := startStopwatch()
	sumOf(players, func(player int) int {
		for range each {
			lock.Lock()
			for turn%2 != player {
				changed.Wait()
			}
			turn++
			changed.Signal()
			lock.Unlock()
		}
		return 0
	})
	check(turn, players*each)
	reportPerOp(start, players*each)
}

func syncMap(j job) {
	const keys = 1024
	tasks, each := j.split()
	var table sync.Map
	for key := range keys {
		table.Store(key, key)
	}
	start := startStopwatch()
	sumOf(tasks, func(task int) int {
		for i := range each {
			key := (i*31 + task*131) % keys
			if i%100 == 0 {
				table.Store(key, key+i*keys)
			} else if value, _ := table.Load(key); value.(int)%keys != key {
				panic("loaded another key's value")
			}
		}
		return 0
	})
	reportPerOp(start, tasks*each)
}

func mapNewKeys(j job) {
	tasks, each := j.split()
	var table sync.Map
	start := startStopwatch()
	total := sumOf(tasks, func(task int) (sum int) {
		for i := range each {
			key := task*each + i
			table.Store(key, key)
			value, _ := table.Load(key)
			sum += value.(int)
		}
		return sum
	})
	check(total, sumBelow(tasks*each))
	reportPerOp(start, tasks*each)
}

func pool(j job) {
	tasks, each := j.split()
	buffers := sync.Pool{New: func() any {
		buffer := make([]byte, 1024)
		return &buffer
	}}
	start := startStopwatch()
	total := sumOf(tasks, func(int) (bytes int) {
		for i := range each {
			buffer := buffers.Get().(*[]byte)
			(*buffer)[0] = byte(i)
			bytes += len(*buffer)
			buffers.Put(buffer)
		}
		return bytes
	})
	check(total, tasks*each*1024)
	reportPerOp(start, tasks*each)
}

func contexts(j job) {
	tasks, each := j.split()
	parent, cancelParent := context.WithCancel(context.Background())
	defer cancelParent()
	start := startStopwatch()
	total := sumOf(tasks, func(int) (canceled int) {
		for range each {
			ctx, cancel := context.WithTimeout(parent, time.Minute)
			cancel()
			<-ctx.Done()
			if ctx.Err() == context.Canceled {
				canceled++
			}
		}
		return canceled
	})
	check(total, tasks*each)
	reportPerOp(start, tasks*each)
}
