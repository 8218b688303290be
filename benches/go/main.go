// The Go side. It runs one row, checks the result and prints what it measured.
//
// The sizes of the rows live in ../src/row.rs, so this program has no defaults for them.
package main

import (
	"flag"
	"fmt"
	"log"
	"os"
	"runtime"
	"sync"
	"sync/atomic"
	"time"
)

// The exit status for a row that this side does not have.
const noSuchRow = 3

// A job is ops operations shared among tasks goroutines.
type job struct{ tasks, ops int }

func (j job) split() (tasks, each int) { return j.tasks, j.ops / j.tasks }

var rows = map[string]func(job){
	"spawn":          spawn,
	"skynet":         skynet,
	"yield":          yield,
	"pingpong":       pingpong,
	"mpmc":           mpmc,
	"select":         selects,
	"timers":         timers,
	"mutex":          mutex,
	"mutex-park":     mutexPark,
	"rwmutex":        rwmutex,
	"cond":           cond,
	"map":            syncMap,
	"map-new-keys":   mapNewKeys,
	"pool":           pool,
	"context":        contexts,
	"echo":           func(j job) { echo(j, 0) },
	"one-connection": func(j job) { echo(j, 0) },
	"light-load":     func(j job) { echo(j, 2*time.Millisecond) },
	"stages":         stages,
	"barrier":        barrier,
	"worker-pool":    workerPool,
	"cold-burst":     coldBurst,
	"timer-reset":    timerReset,
	"read-lock":      readLock,
	"map-writes":     mapWrites,
	"blocked":        blocked,
	"locked":         locked,
	"deep-stack":     deepStack,
	"blocked-burst":  blockedBurst,
	"http":           serveHTTP,
	"pipeline":       pipeline,
	"chat":           chat,
	"cache":          cache,
	"parked":         parked,
	"short-sleep":    shortSleep,
	"busy-sleep":     busySleep,
	"idle":           idle,
}

func main() {
	log.SetFlags(log.Lshortfile)
	if len(os.Args) == 2 && os.Args[1] == "--version" {
		fmt.Println(runtime.Version())
		return
	}
	var j job
	procs := flag.Int("procs", 2, "number of Ps")
	flag.IntVar(&j.tasks, "tasks", 0, "number of goroutines")
	flag.IntVar(&j.ops, "ops", 0, "number of operations between them")
	if len(os.Args) > 1 {
		flag.CommandLine.Parse(os.Args[2:])
	}
	if *procs < 1 || j.tasks < 1 || j.ops < j.tasks {
		fmt.Fprintln(os.Stderr, "usage: bench-go ROW [--procs N] --tasks N --ops N (at least the tasks)")
		os.Exit(2)
	}
	row, ok := rows[os.Args[1]]
	if !ok {
		fmt.Printf("this side has no %s row\n", os.Args[1])
		os.Exit(noSuchRow)
	}
	runtime.GOMAXPROCS(*procs)
	// As on the other sides, the row runs on a goroutine that any worker may pick up.
	var done sync.WaitGroup
	done.Go(func() { row(j) })
	done.Wait()
}

// sumOf runs task in that many goroutines at once and adds up their results.
func sumOf(tasks int, task func(index int) int) int {
	var sum atomic.Int64
	var group sync.WaitGroup
	for index := range tasks {
		group.Go(func() { sum.Add(int64(task(index))) })
	}
	group.Wait()
	return int(sum.Load())
}

func sumBelow(n int) int { return n * (n - 1) / 2 }

func report(metric string, value float64) { fmt.Printf("%s %.4f\n", metric, value) }

// A stopwatch holds the wall time and the processor time at its start.
type stopwatch struct {
	wall time.Time
	cpu  time.Duration
}

func startStopwatch() stopwatch { return stopwatch{time.Now(), cpuTime()} }

func reportPerOp(start stopwatch, ops int) {
	wall, cpu := time.Since(start.wall), cpuTime()-start.cpu
	report("ns/op", float64(wall)/float64(ops))
	report("cpu-ns/op", float64(cpu)/float64(ops))
}

func check[T comparable](got, want T) {
	if got != want {
		log.Output(2, fmt.Sprintf("got %v, want %v", got, want))
		os.Exit(1)
	}
}

func must[T any](value T, err error) T {
	if err != nil {
		log.Output(2, err.Error())
		os.Exit(1)
	}
	return value
}
