-- The twin of bucket.go and setting.go in internal/store/ledger. A bucket's period is in
-- nanoseconds.

local FIRST_SETTING = 32

local function decodeBuckets(data, at, n)
  local buckets = {}
  for i = 1, n do
    local id, unit, capacity, rate, period, debt, full, reset, observed = unpack(BUCKET, data, at + (i - 1) * BUCKET_SIZE)
    buckets[i] = {
      id = id, unit = unit, capacity = capacity, rate = rate, period = period,
      debt = debt, full = full, reset = reset, observed = observed,
    }
  end
  return buckets
end

local function encodeBuckets(buckets)
  local data = ''
  for i = 1, #buckets do
    local b = buckets[i]
    data = data .. pack(BUCKET, b.id, b.unit, b.capacity, b.rate, b.period, b.debt, b.full, b.reset, b.observed)
  end
  return data
end

-- seconds rounds as time.Duration.Seconds does, so that both twins agree.
local function seconds(duration)
  local part = math.fmod(duration, 1e6)
  return (duration - part) / 1e6 + part / 1e6
end

-- nextReset returns the first end of a period after now, given an earlier one.
local function nextReset(past, period, now)
  local length = math.ceil(period / 1000)
  return now + length - math.fmod(now - past, length)
end

-- refill brings a bucket forward by elapsed, to now.
local function refill(b, now, elapsed)
  if b.period == 0 then
    b.debt = max(0, b.debt - b.rate * seconds(elapsed))
  elseif now >= b.reset then
    b.debt, b.reset = 0, nextReset(b.reset, b.period, now)
  end
  if b.debt == 0 then b.full = now end
end

local function bucket(pool, id)
  local buckets = pool.buckets
  for i = 1, #buckets do
    if buckets[i].id == id then return buckets[i] end
  end
end

-- settingID returns the ID of the bucket for a setting: the one that it has, or else a
-- free one. If all are taken, it shares the bucket that the plan names.
local function settingID(pool, q)
  for _, b in ipairs(pool.buckets) do
    if b.id >= FIRST_SETTING and b.unit == q.unit and b.rate == q.rate and b.capacity == q.capacity then return b.id end
  end
  for id = FIRST_SETTING, 255 do
    if not bucket(pool, id) then return id end
  end
  return q.id
end

-- describe gives a pool a bucket for each of the n quotas at data[at]. It returns the
-- buckets that limit calls under them, each with the quota by which it does.
local function describe(pool, data, at, n)
  local quotas, planned, buckets = {}, {}, pool.buckets
  for i = 1, n do
    local id, unit, waived, set, capacity, rate, period, reserve
    id, unit, waived, set, capacity, rate, period, reserve, at = unpack('<BBBBdddd', data, at)
    quotas[i] = {id = id, unit = unit, waived = waived == 1, set = set == 1, capacity = capacity, rate = rate, reserve = reserve}
    if set == 1 then id = settingID(pool, quotas[i]) end
    local b = bucket(pool, id)
    if not b then
      b = {id = id, period = 0, debt = 0, full = 0, reset = 0, observed = 0}
      buckets[#buckets + 1] = b
    end
    if period > 0 and b.period == 0 then b.reset = pool.now + math.ceil(period / 1000) end
    b.unit, b.capacity, b.rate, b.period, b.described = unit, capacity, rate, period, true
  end
  for _, q in ipairs(quotas) do
    for _, b in ipairs(buckets) do
      local binds = b.id == q.id
      if q.set then binds = (binds or b.id >= FIRST_SETTING) and b.unit == q.unit and b.rate >= q.rate end
      if binds then b.quota, planned[#planned + 1] = q, b end
    end
  end
  return planned, at
end

-- dropFull deletes the full buckets that the plan does not describe.
local function dropFull(buckets)
  for i = #buckets, 1, -1 do
    if not buckets[i].described and buckets[i].debt == 0 then table.remove(buckets, i) end
  end
end

-- settle applies the n settlements at data[at].
local function settle(pool, data, at, n)
  for _ = 1, n do
    local id, amount
    id, amount, at = unpack('<Bd', data, at)
    local inPlan = false
    for _, b in ipairs(pool.buckets) do
      if b.quota and b.quota.id == id then b.debt, inPlan = max(0, b.debt + amount), true end
    end
    local b = not inPlan and bucket(pool, id)
    if b then b.debt = max(0, b.debt + amount) end
  end
  return at
end

-- observe applies the n observations at data[at]. It carries each stated debt
-- forward to now, by adding what was admitted since and taking off the refill.
local function observe(pool, data, at, n)
  for _ = 1, n do
    local id, debt, reset, epoch, admitted
    local taken = {0, 0, 0, 0}
    id, debt, reset, epoch, admitted, taken[1], taken[2], taken[3], taken[4], at = unpack('<Bdddddddd', data, at)
    local b = bucket(pool, id)
    if b and epoch == pool.epoch and taken[1] > b.observed then
      b.observed = taken[1]
      debt = debt + pool.taken[b.unit + 1] - taken[b.unit + 1]
      if b.period == 0 then
        debt = max(0, debt - b.rate * seconds(pool.now - admitted))
        -- If some of that refill ran over, the sum is only a lower bound.
        b.debt = b.full > admitted and max(debt, b.debt) or debt
      elseif reset > pool.now then
        b.debt, b.reset = debt, reset
      elseif reset ~= 0 then
        b.reset = nextReset(reset, b.period, pool.now)
      end
    end
  end
end

-- shortfall returns how long it takes until a bucket holds cost, after the calls
-- ahead have had theirs.
local function shortfall(b, now, ahead, cost)
  local lack = b.debt + ahead + min(cost, b.capacity) - b.capacity
  if lack <= 1e-9 * b.capacity then return 0 end
  if b.period > 0 then return b.reset - now end
  return math.ceil(min(lack / b.rate, 366 * 24 * 3600) * 1e6)
end
