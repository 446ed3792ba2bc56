-- Ends a claim, even one that has lapsed. It returns 0 if the task has had
-- another holder since, or is gone.
--
-- ARGV: 2 the holder, 3 the task's name, 4 '1' if it is done.

local queue, holder, name = openQueue(), ARGV[2], ARGV[3]
local task = call('HGET', TASKS, 't' .. name)
if not task or holder == NOBODY or sub(task, 13) ~= holder then return 0 end

local rank = sub(task, 1, 12)
call('ZREM', CLAIMS, holder .. name)
if ARGV[4] ~= '1' then
  call('HSET', TASKS, 't' .. name, rank .. NOBODY)
  call('ZADD', PENDING, 0, pendingEntry(name, rank))
  return 1
end

local count = 'n' .. sub(name, 1, 8)
call('ZREM', PENDING, pendingEntry(name, rank))
call('HDEL', TASKS, 't' .. name, 'p' .. name)
if call('HINCRBY', TASKS, count, -1) <= 0 then call('HDEL', TASKS, count) end
queue.count = queue.count - 1
saveQueue(queue)
return 1
