package spend

import (
	"sync"

	"github.com/paceline-go/paceline/internal/dialect"
)

const (
	// maxJobTasks bounds the jobs that wait for a slow store. One whose task is dropped stays
	// at its reservation.
	maxJobTasks = 16384

	// jobTasksAtOnce is how many tasks use the store side by side.
	jobTasksAtOnce = 8

	// maxEarlyEnds bounds the ends that are kept for jobs which have no note yet.
	maxEarlyEnds = 256
)

// A jobQueue gathers the I/O for jobs, which runs in the background. A job has one task in
// it, however often it is polled.
type jobQueue struct {
	runs batcher

	mu      sync.Mutex
	pending map[dialect.ObjectID]*jobTask

	// earlyEnds holds the recent ends for which there was no note. A stream leaves its note when
	// it is closed, and its caller may have canceled the job just before.
	earlyEnds map[dialect.ObjectID]*jobEnd
}

// A jobTask is what the store has yet to hear of one job.
type jobTask struct {
	notes    map[*client]job // if it has just been started
	streamed bool            // it was started by a stream
	running  bool            // a poll has found it running
	end      *jobEnd
}

// A jobEnd is what a poll has shown of a job that is over.
type jobEnd struct {
	outcome Outcome
	settled func(Settlement)
}

// add changes a job's task, and has it run.
func (q *jobQueue) add(id dialect.ObjectID, change func(*jobTask)) {
	q.mu.Lock()
	defer q.mu.Unlock()
	if q.pending == nil {
		q.pending = make(map[dialect.ObjectID]*jobTask)
	}
	if q.pending[id] == nil {
		if len(q.pending) >= maxJobTasks {
			return
		}
		q.pending[id] = new(jobTask)
	}
	change(q.pending[id])
	q.runs.schedule(0)
}

func (q *jobQueue) takeAll() map[dialect.ObjectID]*jobTask {
	q.mu.Lock()
	defer q.mu.Unlock()
	tasks := q.pending
	q.pending = nil
	return tasks
}

func (q *jobQueue) keepEarlyEnd(id dialect.ObjectID, end *jobEnd) {
	q.mu.Lock()
	defer q.mu.Unlock()
	if q.earlyEnds == nil || len(q.earlyEnds) >= maxEarlyEnds {
		q.earlyEnds = make(map[dialect.ObjectID]*jobEnd)
	}
	q.earlyEnds[id] = end
}

func (q *jobQueue) takeEarlyEnd(id dialect.ObjectID) *jobEnd {
	q.mu.Lock()
	defer q.mu.Unlock()
	end := q.earlyEnds[id]
	delete(q.earlyEnds, id)
	return end
}
