// Rows that time the scheduler, channels and timers.

package main

import (
	"runtime"
	"sync"
	"sync/atomic"
	"time"
)

func spawn(j job) {
	tasks, waves := j.split()
	var counter atomic.Int64
	var group sync.WaitGroup
	start := startStopwatch()
	for range waves {
		for range tasks {
			group.Add(1)
			go func() {
				counter.Add(1)
				group.Done()
			}()
		}
		group.Wait()
	}
	check(int(counter.Load()), tasks*waves)
	reportPerOp(start, tasks*waves)
}

func skynetNode(parent chan<- int, first, leaves int) {
	if leaves == 1 {
		parent <- first
		return
	}
	children := make(chan int, 10)
	for child := range 10 {
		go skynetNode(children, first+child*(leaves/10), leaves/10)
	}
	sum := 0
	for range 10 {
		sum += <-children
	}
	parent <- sum
}

func skynet(j job) {
	leaves, trees := j.split()
	rest := leaves
	for rest%10 == 0 {
		rest /= 10
	}
	if rest != 1 {
		panic("skynet's --tasks must be a power of ten")
	}
	start := startStopwatch()
	for range trees {
		root := make(chan int, 1)
		go skynetNode(root, 0, leaves)
		check(<-root, sumBelow(leaves))
	}
	reportPerOp(start, trees*((leaves*10-1)/9))
}

func yield(j job) {
	tasks, each := j.split()
	start := startStopwatch()
	total := sumOf(tasks, func(int) (resumed int) {
		for range each {
			runtime.Gosched()
			resumed++
		}
		return resumed
	})
	check(total, tasks*each)
	reportPerOp(start, tasks*each)
}

func pingpong(j job) {
	ping, pong := make(chan int), make(chan int)
	start := startStopwatch()
	go func() {
		for ball := range ping {
			pong <- ball + 1
		}
	}()
	ball := 0
	for range j.ops {
		ping <- ball
		ball = <-pong
	}
	close(ping)
	check(ball, j.ops)
	reportPerOp(start, j.ops)
}

func mpmc(j job) {
	tasks, each := j.split()
	values := make(chan int, 128)
	start := startStopwatch()
	go func() {
		sumOf(tasks, func(int) int {
			for value := range each {
				values <- value
			}
			return 0
		})
		close(values)
	}()
	total := sumOf(tasks, func(int) (sum int) {
		for value := range values {
			sum += value
		}
		return sum
	})
	check(total, tasks*sumBelow(each))
	reportPerOp(start, tasks*each)
}

func selects(j job) {
	tasks, each := j.split()
	source := func() <-chan int {
		values := make(chan int, 16)
		go func() {
			for value := range each {
				values <- value
			}
		}()
		return values
	}
	start := startStopwatch()
	a, b, c, d := source(), source(), source(), source()
	sum := 0
	for range tasks * each {
		select {
		case value := <-a:
			sum += value
		case value := <-b:
			sum += value
		case value := <-c:
			sum += value
		case value := <-d:
			sum += value
		}
	}
	check(sum, tasks*sumBelow(each))
	reportPerOp(start, tasks*each)
}

func timers(j job) {
	tasks, each := j.split()
	start := startStopwatch()
	onTime := sumOf(tasks, func(int) int {
		began := time.Now()
		for range each {
			time.Sleep(time.Millisecond)
		}
		if time.Since(began) < time.Duration(each)*time.Millisecond {
			return 0
		}
		return 1
	})
	check(onTime, tasks)
	reportPerOp(start, tasks*each)
}
